package migrate

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// drain empties ranges that are closed to allocation, a batch at a time.
type drain struct {
	mover *Mover
	left  []allocator.Address
}

// newDrain lists the sealed segments in some ranges.
func (m *Mover) newDrain(ranges []allocator.Extent) *drain {
	d := &drain{mover: m}
	for at, info := range m.Segments.All() {
		if info.State == segment.Sealed && slices.ContainsFunc(ranges, m.Segments.Extent(at).Overlaps) {
			d.left = append(d.left, at)
		}
	}
	return d
}

// Done reports whether every segment has had its turn. One with an unreadable
// block is then still there, holding only that.
func (d *drain) Done() bool { return len(d.left) == 0 }

// Step moves up to about so many live bytes, and returns how many it moved.
// It fails with ENOSPC if not even one segment's blocks have room.
func (d *drain) Step(job *jobs.Job, bytes int64, to placement) (int64, error) {
	m := d.mover
	if err := job.BeginStep(); err != nil {
		return 0, err
	}
	defer job.EndStep()
	n := 0
	for ; n < len(d.left) && bytes > 0; n++ {
		bytes -= int64(m.Segments.Get(d.left[n]).LiveBytes)
	}
	done, err := m.relocate(job, d.left[:n], to, nil)
	d.left = d.left[done.sources:]
	return done.bytes, err
}

// refresh moves a sealed segment's live blocks to a new one, which gives them
// a new summary.
func (m *Mover) refresh(job *jobs.Job, at allocator.Address, to placement) error {
	if err := job.BeginStep(); err != nil {
		return err
	}
	defer job.EndStep()
	if m.Segments.Get(at).State != segment.Sealed {
		return nil
	}
	_, err := m.relocate(job, []allocator.Address{at}, to, nil)
	return err
}

// empty moves all data and then all metadata out of d's ranges.
func (r *Drainer) empty(job *jobs.Job, d *migration) (damage []space.Owner, err error) {
	inside := func(e allocator.Extent) bool { return slices.ContainsFunc(d.Ranges, e.Overlaps) }
	if err := job.Err(); err != nil {
		return nil, err
	}
	if err := r.core.SealHead(func(head allocator.Extent, _ bool) bool { return inside(head) }); err != nil {
		return nil, err
	}
	if _, err := r.Heal(job); err != nil {
		return nil, err
	}
	left := int64(0)
	for at, info := range r.Segments.All() {
		if inside(r.Segments.Extent(at)) {
			left += int64(info.LiveBytes)
		}
	}
	d.moved.Store(max(0, d.TotalBytes-left))
	job.Expect(d.TotalBytes)
	job.Advance(d.moved.Load())
	if err := r.moveData(job, d); err != nil {
		return nil, err
	}
	if err := r.moveMetadata(job, d.Ranges); err != nil {
		return nil, err
	}
	var stuck []allocator.Extent
	for at := range r.Segments.All() {
		if e := r.Segments.Extent(at); inside(e) {
			stuck = append(stuck, e)
		}
	}
	if damage, _, err = r.ownersOf(job, stuck); err != nil || len(damage) > 0 {
		return damage, cmp.Or(err, fault.Newf(wire.ErrDamaged, "all has moved but some unreadable blocks; write their content again or delete their owners, and repeat"))
	}
	if len(stuck) > 0 {
		// The log could not leave, or the owners of a bad block went meanwhile.
		if r.Space.Available() <= 0 {
			return nil, fault.Newf(syscall.ENOSPC, "the pool filled up during the migration; add a device, and repeat")
		}
		return r.empty(job, d)
	}
	return nil, nil
}

func (r *Drainer) moveData(job *jobs.Job, d *migration) error {
	batch, moved := int64(drainBatchBytes), int64(0)
	if d.RateBytes > 0 {
		batch = min(batch, d.RateBytes/4+1)
	}
	for steps := r.newDrain(d.Ranges); !steps.Done(); {
		to := r.yielding(job)
		if to.Devices = d.Targets(); d.RateBytes > 0 {
			to.Pace = nil
		}
		err := r.withRoom(job, to, func(to placement) error {
			bytes, err := steps.Step(job, batch, to)
			moved += bytes
			d.moved.Add(bytes)
			job.Advance(bytes)
			return err
		})
		if errors.Is(err, syscall.ENOSPC) && r.core.Writable() == nil {
			return fmt.Errorf("space ran out during the migration; add a device, and repeat: %w", err)
		}
		// The host then needs neither room nor page cache for both copies.
		// A discard stalls reads of its device, so it waits for a quiet pool.
		if err == nil && !r.Jobs.Busy() {
			_ = r.discardFreed(job) // gc tries again
		}
		if err = cmp.Or(err, job.Throttle(moved, d.RateBytes)); err != nil {
			return err
		}
	}
	return nil
}

// moveMetadata rewrites the runs in some ranges. A checkpoint does the same
// for the manifest.
func (r *Drainer) moveMetadata(job *jobs.Job, ranges []allocator.Extent) error {
	for {
		if err := r.core.Compact(job, func(b *blob.Blob) bool { return b.Touches(ranges) }); errors.Is(err, wire.ErrDamaged) {
			return fmt.Errorf("%w; run `dedupvol check --repair`, and repeat", err)
		} else if err != nil {
			return err
		}
		if err := r.core.Checkpoint(); err != nil {
			return err
		}
		if !slices.ContainsFunc(r.Space.Census().Metadata, func(at allocator.Address) bool {
			return slices.ContainsFunc(ranges, r.Segments.Extent(at).Overlaps)
		}) {
			return nil
		}
		// A long query is still reading the old runs.
		if err := job.Sleep(progressInterval); err != nil {
			return err
		}
	}
}
