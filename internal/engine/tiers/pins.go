package tiers

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// pins has the lines of the pinned volumes. A volume that was rolled back has several.
type pins map[snapshot.Line]catalog.Pin

func (b *Balancer) readPins() pins {
	p := pins{}
	b.env.Core.WithCatalog(func(c *catalog.Catalog) {
		for _, v := range c.Volumes(false) {
			if v.Serving.Class == catalog.Unpinned {
				continue
			}
			p[v.Version.Line] = v.Serving.Class
			for _, s := range v.Snapshots {
				p[s.Version.Line] = v.Serving.Class
			}
		}
	})
	return p
}

// of returns what one owner asks for. Snapshots have no claim to fast devices.
func (p pins) of(o backlog.Owner) catalog.Pin {
	if pin := p[o.Line]; pin != catalog.PinnedFast || o.Versions[len(o.Versions)-1] == snapshot.Head {
		return pin
	}
	return catalog.Unpinned
}

// pinState changes whenever a pinned block may have come to lie in the wrong tier.
type pinState struct {
	any            bool
	changes, moves uint64
	layout         *members.Layout
}

func (b *Balancer) pinState() pinState {
	if len(b.readPins()) == 0 {
		return pinState{}
	}
	h := b.env.Accounts.History()
	return pinState{true, h.Changes, h.Moves, b.env.Members.Layout()}
}

// pinnedBytes is how much of a segment is pinned to each class.
type pinnedBytes struct{ fast, slow int64 }

// pinCache spares surveyPins the segments that have gained and lost no owner since it last ran.
type pinCache struct {
	mu       sync.Mutex
	pins     pins
	segments map[segmentUse]pinnedBytes
}

type segmentUse struct {
	salt    segment.Salt
	touches uint32
}

// surveyPins calls visit with each segment that could go down, if any volume is pinned.
func (b *Balancer) surveyPins(ctx context.Context, visit func(allocator.Address, pinnedBytes)) error {
	c, now := &b.pins, b.readPins()
	c.mu.Lock()
	defer c.mu.Unlock()
	known := c.segments
	if !maps.Equal(now, c.pins) {
		known = nil
	}
	if c.pins, c.segments = now, map[segmentUse]pinnedBytes{}; len(now) == 0 {
		return nil
	}
	for _, at := range b.fastSegments() {
		info := b.env.Segments.Get(at)
		use := segmentUse{info.Salt, info.Touches}
		held, ok := known[use]
		if !ok {
			view := b.env.Core.View()
			blocks, err := now.blocksOf(view.WithContext(ctx), b.env.Segments.Extent(at))
			if view.Close(); err != nil {
				return err
			}
			held = sumPinned(blocks)
		}
		c.segments[use] = held
		visit(at, held)
	}
	return ctx.Err()
}

func sumPinned(blocks []ownedBlock) (sum pinnedBytes) {
	for _, block := range blocks {
		if footprint := segment.Footprint(1, int64(block.Length)); block.pin == catalog.PinnedFast {
			sum.fast += footprint
		} else if block.pin == catalog.PinnedSlow {
			sum.slow += footprint
		}
	}
	return sum
}

// sealForPins ends the head, so that the pinned blocks in it can move too.
func (b *Balancer) sealForPins(*jobs.Job) error {
	if len(b.readPins()) == 0 {
		return nil
	}
	return b.env.Core.SealHead(segment.HasBlocks)
}

// honourPins sends down what is pinned to slow devices, and brings up what is pinned to fast ones.
func (b *Balancer) honourPins(job *jobs.Job) error {
	if err := b.env.Core.CatchUp(); err != nil {
		return err
	}
	if err := b.sinkPinned(job); err != nil {
		return err
	}
	waiting, err := b.pinnedOnSlowDevices(job)
	if err != nil {
		return err
	}
	segments := slices.Sorted(maps.Keys(waiting))
	done, err := b.raise(job, segments, forPinned, shift{tier: func(from allocator.Tier, pin catalog.Pin) allocator.Tier {
		if pin == catalog.PinnedFast {
			return allocator.SplitTier
		}
		return from
	}})
	var stranded int64
	for _, at := range segments[done:] {
		stranded += waiting[at]
	}
	b.Stranded.Store(stranded)
	return err
}

// sinkPinned sends down the blocks that are pinned to slow devices. While clients are active it
// leaves those that would take many others with them.
func (b *Balancer) sinkPinned(job *jobs.Job) error {
	var least int64
	if b.env.Jobs.Busy() {
		least = b.env.Segments.SegmentBytes() / 4
	}
	var segments []allocator.Address
	err := b.surveyPins(job, func(at allocator.Address, held pinnedBytes) {
		if held.slow > least {
			segments = append(segments, at)
			job.Expect(held.slow)
		}
	})
	for taken := 1; err == nil && taken > 0 && len(segments) > 0; segments = segments[taken:] {
		batch := segments[:min(len(segments), maxBatchSegments, max(1, b.slowFreeSegments()/2))]
		if fits, err := b.makeSlowRoom(job, len(batch)); !fits {
			return err
		}
		taken, err = b.move(job, batch, shift{tier: func(from allocator.Tier, pin catalog.Pin) allocator.Tier {
			if pin == catalog.PinnedSlow {
				return allocator.SlowTier
			}
			return from
		}})
	}
	return err
}

// pinnedOnSlowDevices returns, for each segment with no copy on a fast device, how many bytes
// the volumes that are pinned to fast devices have there.
func (b *Balancer) pinnedOnSlowDevices(ctx context.Context) (map[allocator.Address]int64, error) {
	found, pinned := map[allocator.Address]int64{}, b.readPins()
	var refs blockmap.Refs
	for _, line := range slices.Sorted(maps.Keys(pinned)) {
		ancestry, size, isHead := b.env.Core.HeadOf(line)
		if pinned[line] != catalog.PinnedFast || !isHead || size == 0 {
			continue
		}
		for page, err := range b.env.Map.Occupied(ancestry, 0, blockmap.PageOf(block.Offset((size-1)/block.Size))+1) {
			if err = cmp.Or(err, ctx.Err()); err == nil {
				err = b.env.Map.Read(ancestry, page.First(), refs[:])
			}
			if err != nil {
				return nil, err
			}
			b.addSlow(found, refs[:])
		}
	}
	return found, nil
}

// addSlow adds to found, by segment, the blocks that could come up.
func (b *Balancer) addSlow(found map[allocator.Address]int64, refs []block.Ref) {
	classes, fences := b.classes(), b.env.Space.Fences()
	var last allocator.Extent
	slow := false
	for _, ref := range refs {
		if ref.IsHole() {
			continue
		}
		if !last.Contains(ref.Address) {
			last = b.env.Segments.Extent(ref.Address)
			info := b.env.Segments.Get(last.Start)
			slow = b.movable(last.Start, info, fences) && info.Strength(last.Start, classes.IsFast) == 0
		}
		if slow {
			found[last.Start] += int64(ref.Length)
		}
	}
}
