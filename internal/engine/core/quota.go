package core

import (
	"errors"
	"math"
	"syscall"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
)

// ledgerShare is how many times larger the block map's cache is than the space.Ledger, which
// then covers four times as much.
const ledgerShare = 8

var (
	// errUnknownPage and errOverQuota end a commit for something that has to be done without the lock.
	errUnknownPage = errors.New("the ledger lacks the page")
	errOverQuota   = errors.New("over the quota")
)

// metering is a write's state for keeping its volume's charge.
type metering struct {
	lookup space.LedgerLookup
	// lookedUp and awaited say that the write has let go of the lock for the page, and for refunds.
	lookedUp, awaited bool
}

// ledgerPage returns which blocks of a page of a head are private. If the map must be read for
// that and mayRead is not set, it returns errUnknownPage. The caller holds writers.
func (c *Core) ledgerPage(v *catalog.Volume, first block.Offset, k *space.LedgerLookup, mayRead bool) (*space.LedgerPage, error) {
	for {
		if p, ok := c.ledger.Page(c.catalog.Horizon(v), blockmap.PageOf(first), k); ok {
			return p, nil
		}
		if !mayRead {
			return nil, errUnknownPage
		}
		c.lookUpPage(v, k)
	}
}

// lookUpPage cannot fail, since a write must not for the sake of a figure.
func (c *Core) lookUpPage(v *catalog.Volume, k *space.LedgerLookup) {
	if k.Read(c.stores.Map) != nil {
		v.Charge.Doubt()
	}
}

// checkQuota returns the write's page of the ledger, unless the write would take its volume
// over a quota. The caller holds writers.
func (w *write) checkQuota(old []block.Ref) (*space.LedgerPage, error) {
	v := w.disk.image.Volume
	page, err := w.disk.core.ledgerPage(v, w.first, &w.metering.lookup, w.metering.lookedUp)
	own, shared := int64(math.MaxInt64), int64(math.MaxInt64) // the room under each quota
	if v.Serving.QuotaBytes > 0 {
		own = v.Serving.QuotaBytes/block.Size - v.Charge.Blocks()
	}
	if q := w.disk.prefixQuota; q != nil {
		shared = q.room()
	}
	if err != nil || w.unmetered || int64(len(old)) <= min(own, shared) {
		return page, err
	}
	var growth int64
	for i := range w.blocks {
		switch b, private := &w.blocks[i], page.IsPrivate(int(w.first%blockmap.PageBlocks)+i, old[i]); {
		case b.zero && private:
			growth--
		case !b.zero && !private && (!b.found || b.ref() != old[i]):
			growth++
		}
	}
	switch {
	case growth > max(0, own):
		return nil, errOverQuota
	case growth > max(0, shared):
		w.disk.core.counters.overQuota.Add(1)
		return nil, w.disk.prefixQuota.refusal()
	}
	return page, nil
}

// meter does what a commit has asked for with err, if anything, and returns errAgain if the
// write may then succeed. The caller holds no lock.
func (w *write) meter(err error) error {
	c, v, m := w.disk.core, w.disk.image.Volume, &w.metering
	switch {
	case err != errUnknownPage && err != errOverQuota: //nolint:errorlint // they are never wrapped
		return err
	case w.noWait:
		return reading.ErrWouldWait
	case err == errUnknownPage: //nolint:errorlint // likewise
		c.lookUpPage(v, &m.lookup)
		m.lookedUp = true
		return errAgain
	case !m.awaited:
		var settled bool
		if c.WithCatalog(func(*catalog.Catalog) { settled = v.Charge.Settled() }); !settled {
			if err := c.settleCharges(c.stores.Jobs.Context(), v.Charge.Uncounted); err != nil {
				c.stores.Jobs.WarnRarely("a volume's charge may be too high", err)
			}
		}
		m.awaited = true
		return errAgain // also if it was settled, which it may have become only just now
	}
	c.counters.overQuota.Add(1)
	now := w.disk.Conditions()
	var staged bool
	if c.WithCatalog(func(*catalog.Catalog) { staged = v.Staged }); staged {
		return fault.Newf(syscall.ENOSPC, "the image has more data than the quota of %v; give a higher --quota", fault.Size(now.QuotaBytes))
	}
	return fault.Newf(syscall.ENOSPC, "volume %q has reached its quota of %v; delete some of its snapshots, trim it, or raise that with `dedupvol volume set %[1]s --quota SIZE`",
		now.Volume, fault.Size(now.QuotaBytes))
}

// charge enters a change to a head into its volume's charge. The caller holds writers.
func (c *Core) charge(v *catalog.Volume, page *space.LedgerPage, first block.Offset, old, refs []block.Ref) {
	if blocks := c.ledger.Enter(page, c.catalog.Tree.Now(), int(first%blockmap.PageBlocks), old, refs); blocks != 0 {
		v.Charge.Add(blocks)
	}
}
