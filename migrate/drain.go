package migrate

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// errLeftOver reports segments that one pass over a migration's ranges has not emptied.
var errLeftOver = errors.New("some segments could not be emptied; run `dedupvol check`, and repeat")

// empty moves all data and then all metadata out of d's ranges.
func (r *Drainer) empty(job *jobs.Job, d *migration) (damage []space.Owner, err error) {
	const passes = 100 // two are rarely needed
	for range passes {
		if damage, err = r.emptyOnce(job, d); !errors.Is(err, errLeftOver) {
			break
		}
	}
	return damage, err
}

// countMoved sets d's progress by what is still in its ranges.
func (r *Drainer) countMoved(d *migration) {
	moved := d.TotalBytes
	for at, info := range r.env.Segments.All() {
		if r.env.Segments.Touches(at, info, d.Ranges) {
			moved -= int64(info.LiveBytes)
		}
	}
	d.moved.Store(max(0, moved))
}

func (r *Drainer) emptyOnce(job *jobs.Job, d *migration) (damage []space.Owner, err error) {
	inside := func(at allocator.Address, info segment.Info) bool { return r.env.Segments.Touches(at, info, d.Ranges) }
	if err := job.Err(); err != nil {
		return nil, err
	}
	if err := r.env.Core.SealHead(func(head allocator.Address, _ bool) bool { return inside(head, r.env.Segments.Get(head)) }); err != nil {
		return nil, err
	}
	if _, err := r.env.Scrubber.Heal(job); err != nil {
		return nil, err
	}
	r.countMoved(d)
	job.Restart(d.moved.Load(), d.TotalBytes)
	if err := r.moveData(job, d, inside); err != nil {
		return nil, err
	}
	if err := r.moveMetadata(job, d.Ranges); err != nil {
		return nil, err
	}
	var unreadable []allocator.Extent
	stuck := r.env.Segments.Where(inside)
	for _, at := range stuck {
		if r.env.Segments.Get(at).Flags&segment.Unreadable != 0 {
			unreadable = append(unreadable, r.env.Segments.Extent(at))
		}
	}
	if damage, _, err = r.env.Scrubber.OwnersOf(job, unreadable); err != nil || len(damage) > 0 {
		return damage, cmp.Or(err, fault.Newf(wire.ErrDamaged, "all has moved but some unreadable blocks; write their content again or delete their owners, and repeat"))
	}
	if len(stuck) > 0 {
		// The log had no other segment to go to, a move ran out of room between two
		// portions, or the owners of a bad block were deleted meanwhile.
		if r.env.Space.Available() <= 0 {
			return nil, fault.Newf(syscall.ENOSPC, "the pool filled up during the migration; add a device, and repeat")
		}
		return nil, errLeftOver
	}
	return nil, nil
}

func (r *Drainer) moveData(job *jobs.Job, d *migration, inside func(allocator.Address, segment.Info) bool) error {
	e := mover.Evacuation{Wanted: inside, To: mover.Destination{Devices: d.Targets(), Copies: r.env.Space.Spread().Wanted}, RateBytes: d.RateBytes, Moved: func(bytes int64) {
		d.moved.Add(bytes)
		job.Advance(bytes)
	}}
	absent := r.env.Space.Spread().Absent
	_, err := r.env.Mover.Evacuate(job, r.env.Cleaner, e)
	if r.env.Mover.PoolIsFull(err) {
		lost := func(id allocator.DeviceID) bool { return !r.env.Media.Writable(id) && !slices.Contains(absent, id) }
		if names := r.env.Members.Layout().Names(lost); len(names) > 0 {
			return fault.Newf(syscall.ENOSPC, "%s failed during the migration, and the others cannot take its place; bring it back or add a device, and repeat", names[0])
		}
		return fmt.Errorf("space ran out during the migration; add a device, and repeat: %w", err)
	}
	return err
}

// moveMetadata rewrites the runs in some ranges. A checkpoint does the same
// for the manifest.
func (r *Drainer) moveMetadata(job *jobs.Job, ranges []allocator.Extent) error {
	for {
		// Deletions keep old runs until they are swept.
		if err := r.env.Accounts.Sweep(job); err != nil {
			return err
		}
		if err := r.env.Tables.Compact(job, func(b *blob.Blob) bool { return b.Touches(ranges) }); errors.Is(err, wire.ErrDamaged) {
			return fmt.Errorf("%w; run `dedupvol check --repair`, and repeat", err)
		} else if err != nil {
			return err
		}
		if err := r.env.Core.Checkpoint(); err != nil {
			return err
		}
		if !slices.ContainsFunc(r.env.Space.Census().Metadata, func(at allocator.Address) bool {
			return slices.ContainsFunc(ranges, r.env.Segments.Extent(at).Overlaps)
		}) {
			return nil
		}
		// A long query is still reading the old runs.
		if err := job.Sleep(progressInterval); err != nil {
			return err
		}
	}
}
