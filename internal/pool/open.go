package pool

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/migrate"
)

const (
	// A pool below smallPoolBytes gets small segments, so that its reserves
	// and its open segment are a small share of it.
	smallPoolBytes    = 4 << 30
	smallSegmentBytes = 1 << 20
)

// Config is what is fixed when a pool is made.
type Config struct {
	// Compression is "s2" (also if empty), "zstd" or "none".
	Compression string

	tuning
}

func (t *tuning) setDefaults() {
	if t.random == nil {
		t.random = rand.Uint64 // ChaCha8, seeded by the kernel
	}
	t.prefixBits = cmp.Or(t.prefixBits, dedup.PrefixBits)
}

func newPool(o Options, segmentBytes int64) *Pool {
	o.CacheBytes = cmp.Or(o.CacheBytes, DefaultCacheBytes)
	o.setDefaults()
	p := &Pool{options: o, logger: cmp.Or(o.Logger, slog.New(slog.DiscardHandler)), catalog: catalog.New(), format: wire.Latest}
	p.work.init()
	p.space, p.segments = allocator.New(segmentBytes), segment.NewTable(segmentBytes)
	p.blobs, p.bad = blob.NewStore(&p.media, p.space), segment.NewBadBlocks(p.segments, p.foundBad)
	env := lsm.Env{Store: p.blobs, Random: o.random}
	p.mapTable, p.backlogTable, p.indexTable = blockmap.NewTable(env), backlog.NewTable(env), dedup.NewTable(env)
	p.blocks, p.backlog = blockmap.New(p.mapTable, o.CacheBytes), backlog.Over(p.backlogTable)
	return p
}

func (p *Pool) logEnv() segment.Env {
	return segment.Env{Media: &p.media, Space: p.space, Table: p.segments, Secret: p.secret, Random: p.options.random}
}

// assemble makes the parts that need the log.
func (p *Pool) assemble(log *segment.Log) {
	p.log, p.index = log, dedup.New(p.indexTable, log, p.options.prefixBits)
	workers := min(runtime.NumCPU(), 4)
	if p.options.interleave != nil {
		workers = 1
	}
	p.mover = migrate.NewMover(migrate.Pool{
		Log: log, Map: p.blocks, MapTable: p.mapTable, Backlog: p.backlog, Index: p.index, Bad: p.bad,
		Writers: &p.writers, Checkpoints: &p.checkpoints, Tree: p.tree.Load, Commit: p.commitMove,
		MetadataRoom: p.metadataRoom, Workers: workers,
	})
	p.tree.Store(p.catalog.Tree.Copy())
	p.sizeReserves()
}

// checkDeviceSize returns a device's size if a pool can use it.
func checkDeviceSize(path string, size, segmentBytes int64) error {
	switch least := min(MinDeviceBytes, 16*segmentBytes); {
	case size < least:
		return fault.Newf(ErrInvalid, "%s is too small: it has %d bytes, and a device needs %d MiB", path, size, least>>20)
	case size >= allocator.MaxDeviceBytes:
		return fault.Newf(ErrInvalid, "%s is too large: a device must be below 4 PiB", path)
	}
	return nil
}

// format gives a device its label.
func (m member) format() error {
	if err := m.Wipe(m.device); err != nil {
		return err
	}
	return m.Write(m.device)
}

// Create makes a pool of devices, named dev1, dev2 and so on. It does not look
// at what they held, and does not close them.
func Create(members []Member, c Config) error {
	compression := cmp.Or(block.Compression(c.Compression), block.S2)
	if !compression.Valid() {
		return fault.Newf(ErrInvalid, "unknown compression %q; use s2, zstd or none", c.Compression)
	}
	if len(members) == 0 || len(members) > int(allocator.MaxDevice) {
		return fault.Newf(ErrInvalid, "a pool has from 1 to %d devices", allocator.MaxDevice)
	}
	sizes, total := make([]int64, len(members)), int64(0)
	for i, m := range members {
		var err error
		if sizes[i], err = m.Device.Size(); err == nil {
			err = checkDeviceSize(m.Path, sizes[i], cmp.Or(c.segmentBytes, smallSegmentBytes))
		}
		if err != nil {
			return err
		}
		total += sizes[i]
	}
	segmentBytes := cmp.Or(c.segmentBytes, label.MaxSegmentBytes)
	if total < smallPoolBytes {
		segmentBytes = min(segmentBytes, smallSegmentBytes)
	}
	if total < 32*segmentBytes {
		return fault.Newf(ErrInvalid, "the devices are too small: they have %d bytes, and a pool needs %d MiB", total, 32*segmentBytes>>20)
	}

	p := newPool(Options{tuning: c.tuning}, segmentBytes)
	defer p.work.cancel()
	random := p.options.random
	id := label.PoolID{random(), random()}
	p.compression, p.secret, p.continuity = compression, random(), random()
	for i, given := range members {
		m := member{label.Label{
			Pool: id, Serial: random(), ID: allocator.DeviceID(i + 1), Name: fmt.Sprintf("dev%d", i+1),
			SizeBytes: sizes[i], SegmentBytes: segmentBytes,
		}, given.Path, given.Device}
		if err := m.format(); err != nil {
			return err
		}
		p.layout.members = append(p.layout.members, m)
		p.media.Attach(m.ID, m.Name, m.device)
		p.space.Free(m.Usable())
	}
	log, err := segment.Start(p.logEnv())
	if err != nil {
		return err
	}
	p.assemble(log)
	return p.checkpointLocked(checkpointPlan{closing: true})
}

// Open opens the pool that some devices, in any order, make up. Members that
// are unusable or were removed are ignored if the pool is whole without them.
// The pool closes all the devices, on failure too. A pool that was closed
// cleanly is not written to until something changes.
func Open(members []Member, o Options) (p *Pool, err error) {
	defer func() {
		for _, m := range members {
			if m.Device != nil && (err != nil || !slices.ContainsFunc(p.layout.members, func(in member) bool { return in.device == m.Device })) {
				_ = m.Device.Close() // nothing was written that has not been synced
			}
		}
		if err != nil && p != nil {
			p.work.cancel()
			p = nil
		}
	}()
	r, err := newRoster(members)
	if err != nil {
		return nil, err
	}
	p = newPool(o, r.offers[0].SegmentBytes)
	p.poolID = r.offers[0].Pool
	log, settled, err := p.load(r)
	if err != nil {
		return p, err
	}
	if o.Degraded {
		p.media.Fail(fault.Newf(ErrReadOnly, "the pool is served degraded, which is read-only"))
	} else if err := p.media.Sync(); err != nil {
		// What a killed process left in a cache must be durable before it is built on.
		return p, err
	}
	p.assemble(log)
	if !r.last.Clean {
		p.continuity = p.options.random()
		if err := p.replay(); err != nil {
			return p, err
		}
	}
	p.closedCleanly.Store(r.last.Clean && settled)
	if m := p.layout.migration; m != nil {
		p.drain.Store(newDrain(m))
	}
	if !o.Degraded {
		p.resume()
	}
	return p, nil
}

// load reads the manifest and checks the devices against it. settled says that
// each has all copies of its label and of the last record.
func (p *Pool) load(r *roster) (log *segment.Log, settled bool, err error) {
	for _, o := range r.offers {
		p.media.Attach(o.ID, o.Name, o.device)
		p.mark.Sequence = max(p.mark.Sequence, o.ring.Mark.Sequence)
	}
	// The next record must take the other slot than the last.
	p.mark.Sequence += (p.mark.Sequence ^ r.last.Sequence) & 1
	p.format = r.last.Format
	root, labels, err := p.readManifestRoot(r.last.Root)
	if err != nil {
		return nil, false, r.blame(err)
	}
	for _, o := range r.offers {
		p.media.Detach(o.ID)
	}
	var faults error
	settled = true
	for _, l := range labels {
		o, err := r.match(l)
		if faults = errors.Join(faults, err); o.device != nil {
			p.media.Attach(o.ID, o.Name, o.device)
			settled = settled && o.ring.Last.Mark == r.last.Mark && o.ring.Copies == 2 && l.Intact(o.device)
		}
		p.layout.members = append(p.layout.members, o.member)
		p.space.Free(l.Usable())
	}
	if faults != nil && !p.options.Degraded {
		return nil, false, fault.Newf(ErrIncomplete, "%w", faults)
	}
	if faults != nil {
		p.logger.Warn("the pool is incomplete", "cause", faults)
	}
	log, err = p.readManifest(root)
	return log, settled, err
}

// resume finishes what a crash cut short. If that fails the pool is read-only,
// which still beats not opening.
func (p *Pool) resume() {
	var err error
	if !p.closedCleanly.Load() {
		if err = p.mendLabels(); err == nil {
			err = p.checkpoint()
		}
	}
	for _, v := range p.catalog.Volumes(true) {
		err = cmp.Or(err, p.change(catalog.Op{Kind: catalog.Discard, Volume: v.Name}))
	}
	if err != nil {
		p.media.Fail(err)
		_ = p.writable() // logs it
		return
	}
	if p.options.Background {
		p.startBackground()
		if d := p.drain.Load(); d != nil {
			p.logger.Info("resuming a migration")
			p.runDrain(d)
		}
	}
}

func (p *Pool) mendLabels() error {
	for _, m := range p.currentLayout().members {
		if !m.Intact(m.device) {
			p.logger.Warn("writing a damaged label again", "device", m.Name)
			if err := m.Write(m.device); err != nil {
				return err
			}
		}
	}
	return nil
}
