package owner

// This file judges what the owner reads back of its own marks.

import (
	"errors"

	"dedupvol/internal/store/device"
)

var (
	errMarkGone = errors.New("its mark is gone, so it was wiped or is another disk")
	errReverted = errors.New("it is as it was at an earlier time, without writes that it had flushed")
)

// A checkedPage is a reading of a page that we have marked.
type checkedPage struct {
	reading
	// reverted says that it has our mark, but an older one than we had written before reading it.
	reverted bool
}

// check reads the pages, and fails unless the device is still ours and one of them is up to
// date. A foreign mark of an earlier generation is ignored: it is a late write by the owner
// that we replaced. The pages are returned with errMarkGone and errReverted too.
func (c *claim) check(from device.Reader, pages []*page) ([]checkedPage, error) {
	written := make([]uint64, len(pages))
	for i, p := range pages {
		written[i] = p.written.Load()
	}
	readings, err := readPages(from, pages)
	if err != nil {
		return nil, err
	}
	checked := make([]checkedPage, len(pages))
	current, reverted := false, false
	for i, r := range readings {
		switch checked[i].reading = r; {
		case r.nonce == c.mine.nonce && r.counter >= written[i]:
			current = true
		case r.nonce == c.mine.nonce:
			checked[i].reverted, reverted = true, true
		case r.generation >= c.mine.generation:
			return nil, c.owner.lose(c.path, r.process)
		}
	}
	switch {
	case current:
		return checked, nil
	case reverted:
		return checked, errReverted
	}
	return checked, errMarkGone
}

// noteOverwrites counts it if a page has lost our last write. Something else has then written to
// the device, as dd or mkfs would, and the next renewal would erase that trace. The caller holds markMu.
func (c *claim) noteOverwrites(pages []*page, checked []checkedPage) {
	found := false
	for i, r := range checked {
		p := pages[i]
		if written := p.written.Load(); r.err == nil && (r.reverted || r.nonce != c.mine.nonce) && p.missed != written {
			p.missed, found = written, true
		}
	}
	if found {
		c.overwrites.Add(1)
	}
}

// checkConnection keeps unflushed writes from being sent again to a disk that
// has a new owner, or that has lost writes which it had flushed.
func (c *claim) checkConnection(from device.Reader) error {
	checked, err := c.check(from, *c.pages.Load())
	for _, r := range checked {
		if r.reverted {
			return errors.New("the export came back as it was at an earlier time, without writes that it had flushed")
		}
	}
	return err
}
