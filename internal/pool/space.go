package pool

import (
	"cmp"
	"context"
	"errors"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/migrate"
)

const (
	// maxStoreLimit is how many changed blocks call for a checkpoint. Writers
	// wait at twice that, which bounds both memory and replay.
	maxStoreLimit = 64 << 10
	// maxPartitionRecords keeps a merge to about a tenth of a second.
	maxPartitionRecords = 1 << 20
	// checkpointBlockBytes is the most that a changed block adds to the runs.
	checkpointBlockBytes = 96
	// blockMetadataBytes is what a distinct block usually costs besides its
	// data. It only serves to estimate what clients can fill.
	blockMetadataBytes = 76
	// logSegments is what one admitted append may take from the reserves.
	logSegments = 2
	// mergeBacklog is the number of runs in a partition at which writers slow down.
	mergeBacklog = 20
)

// reserves is what the pool keeps from clients so that it can always go on.
// From the bottom up: room for checkpoints, for a merge, for the journal of
// deletions and trims, and for the cleaner's survivors.
type reserves struct {
	storeLimit       int64
	partitionRecords int
	checkpointBytes  int64
	metadataBytes    int64 // checkpointBytes and a merge
	cleanerSegments  int
}

func (p *Pool) reservesFor(openBytes int64) *reserves {
	blocks, size := openBytes/block.Size, p.segments.SegmentBytes()
	r := &reserves{
		storeLimit:       cmp.Or(int64(p.options.storeLimit), min(max(blocks/16, 512), maxStoreLimit)),
		partitionRecords: int(min(max(blocks/4, 512), maxPartitionRecords)),
		cleanerSegments:  int(min(max(openBytes/size/64, 4), 32)),
	}
	// A checkpoint may write a page to every partition, a manifest that grows
	// with the tables too, and two copies of a summary of tiny blocks.
	tables := p.blobs.Bytes(0)
	r.checkpointBytes = 2*r.storeLimit*checkpointBlockBytes + tables/32 + size*3/2 + 64<<10
	r.metadataBytes = r.checkpointBytes + int64(r.partitionRecords)*64 + tables/128
	return r
}

func (l *layout) openBytes(fences []allocator.Extent, wanted func(allocator.DeviceID) bool) (bytes int64) {
	for _, m := range l.members {
		if wanted == nil || wanted(m.ID) {
			bytes += openIn(m.Usable(), fences)
		}
	}
	return bytes
}

// sizeReserves is called with checkpoints held.
func (p *Pool) sizeReserves() {
	r := p.reservesFor(p.layout.openBytes(p.layout.fences, nil))
	p.reserves.Store(r)
	p.space.SetReserve(r.metadataBytes)
}

// roomIn returns how many bytes of blocks and metadata so much open space can
// hold, once reserves and the waste that cleaning leaves are taken off.
func (p *Pool) roomIn(openBytes int64) int64 {
	r, size := p.reservesFor(openBytes), p.segments.SegmentBytes()
	segments := (openBytes-r.metadataBytes)/size - int64(r.floor(writing)) - 1
	return max(0, segments*(size-migrate.MinWaste(size)))
}

// metadataRoom returns how much a merge or a move may write.
func (p *Pool) metadataRoom() int64 {
	return p.space.MetadataRoom() - p.reserves.Load().checkpointBytes
}

// purpose says why the log is to grow, which decides how deep that may dig.
type purpose uint8

const (
	writing purpose = iota
	trimming
	deleting
)

// floor is the number of available segments at which a purpose waits for the cleaner.
func (r *reserves) floor(why purpose) int {
	if why == writing {
		return logSegments + r.cleanerSegments
	}
	return logSegments + r.cleanerSegments/2
}

// storeFull gives trims only half of the write stores, so that a long trim
// cannot hold up writes.
func (p *Pool) storeFull(why purpose) bool {
	limit := p.reserves.Load().storeLimit
	return why != deleting && p.pending.Load() >= 2*limit || why == trimming && p.trimmed.Load() >= limit
}

// hasRoom reports whether the log may grow now. The caller holds writers if
// it is to act on the answer.
func (p *Pool) hasRoom(why purpose, overdraft bool) bool {
	return !p.closedCleanly.Load() && p.media.Err() == nil && !p.storeFull(why) &&
		(p.space.Available() > p.reserves.Load().floor(why) || overdraft && p.mayOverdraw(why))
}

// mayOverdraw says what may still go on when cleaning can win nothing: a
// deletion always, and a trim as long as its records can be checkpointed.
func (p *Pool) mayOverdraw(why purpose) bool {
	return why == deleting || why == trimming && p.space.Available() > 1
}

func (p *Pool) mergeDebt() int {
	return max(p.mapTable.Depth(), p.backlogTable.Depth(), p.indexTable.Depth()) - mergeBacklog
}

func (p *Pool) mustWait(why purpose) bool {
	return !p.hasRoom(why, false) || p.log.Congested() || p.mergeDebt() > 0
}

// admit waits until the log may grow by some blocks, doing the needed work
// itself. overdraft says that there is no more room to be won.
func (p *Pool) admit(why purpose, blocks int) (overdraft bool, err error) {
	if debt := p.mergeDebt(); debt > 0 && p.options.Background && why != deleting {
		time.Sleep(time.Duration(min(debt*debt, 400)*blocks) * 250 * time.Nanosecond)
	}
	if r := p.reserves.Load(); p.space.Available() <= r.floor(writing)+r.cleanerSegments/2 {
		p.work.clean.raise()
	}
	for !p.hasRoom(why, overdraft) && err == nil {
		switch {
		case p.media.Err() != nil:
			err = p.writable()
		case p.closedCleanly.Load():
			err = p.wake()
		case p.storeFull(why):
			if err = p.checkpointIf(func() bool { return p.storeFull(why) }); err == nil && !p.options.Background {
				p.mergeAll(p.work.ctx)
			}
		case overdraft:
			p.counters.noSpace.Add(1)
			err = fault.Newf(ErrNoSpace, "the pool is full; delete snapshots or volumes, trim, or add a device")
			p.warnRarely("refusing writes", err)
		default:
			p.work.starving.Add(1)
			var won bool
			won, err = p.reclaim(p.work.ctx, func() bool { return p.space.Available() > p.reserves.Load().floor(why) }, nil)
			overdraft = !won
			p.work.starving.Add(-1)
		}
	}
	return overdraft, err
}

// appendFailed explains why the log could not grow.
func (p *Pool) appendFailed(err error) error {
	if errors.Is(err, ErrNoSpace) && !errors.Is(err, segment.ErrNoSegment) {
		p.counters.noSpace.Add(1)
		err = fault.Newf(ErrNoSpace, "the file system under a device file is full; free space there: %w", err)
		p.warnRarely("refusing writes", err)
	}
	return err
}

// warnRarely logs a repeating trouble at most every ten seconds.
func (p *Pool) warnRarely(what string, cause error) {
	p.work.warnings.Do(func() { p.logger.Warn(what, "cause", cause) })
}

func (p *Pool) cleaning(devices func(allocator.DeviceID) bool) migrate.Cleaning {
	return migrate.Cleaning{Placement: migrate.Placement{Devices: devices}, Survivors: p.reserves.Load().cleanerSegments}
}

// reclaim wins space until there is enough, by ever costlier means, and reports
// whether it got there. If devices is set, it cleans for those.
func (p *Pool) reclaim(ctx context.Context, enough func() bool, devices func(allocator.DeviceID) bool) (bool, error) {
	p.reclaiming.Lock()
	defer p.reclaiming.Unlock()
	before := p.currentLedger()
	if devices == nil && p.exhausted == (exhaustion{true, before.changes, before.moves, p.space.Available()}) {
		return enough(), nil
	}
	means := []func() error{
		p.catchUp,
		func() error { p.mergeAll(ctx); return p.catchUp() },
		func() error { return p.surveyAndPurge(ctx) },
	}
	for next := 0; !enough(); {
		if !p.options.Background {
			p.mergeAll(ctx)
		}
		gained, err := p.mover.Clean(ctx, p.cleaning(devices))
		if gained && err == nil {
			continue
		}
		if next == len(means) {
			if devices == nil && err == nil {
				p.exhausted = exhaustion{true, before.changes, p.currentLedger().moves, p.space.Available()}
			}
			return enough(), cmp.Or(ctx.Err(), p.writable())
		}
		if err = errors.Join(err, means[next]()); err != nil {
			p.warnRarely("cannot reclaim space", err)
		}
		next++
	}
	return true, nil
}

// exhaustion is the state in which reclaim last ran out of means. Until that
// changes, a full pool refuses writes at once.
type exhaustion struct {
	happened       bool
	changes, moves uint64
	available      int
}

// discard gives free segments back to the host. Those that have been taken
// again are skipped.
func (p *Pool) discard(ctx context.Context, extents []allocator.Extent) error {
	size := p.segments.SegmentBytes()
	for _, e := range extents {
		for e.Start < e.End && ctx.Err() == nil {
			// Writers must not find the pool full for what is borrowed here.
			borrow := int64(max(1, (p.space.Available()-p.reserves.Load().floor(writing))/2)) * size
			piece := allocator.Span(e.Start, min(e.Bytes(), borrow))
			if err := p.discardPiece(piece); err != nil {
				return err
			}
			e.Start = piece.End
		}
	}
	return ctx.Err()
}

func (p *Pool) discardPiece(e allocator.Extent) error {
	defer p.mover.Exclude()()
	if err := p.writable(); err != nil {
		return err
	}
	if p.space.Available() <= 0 || p.space.ClaimSegments(e) != nil {
		return nil //nolint:nilerr // it is in use again
	}
	defer p.space.Free(e)
	return p.media.Discard(e)
}
