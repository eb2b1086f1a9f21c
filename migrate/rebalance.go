package migrate

import (
	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/segment"
)

// rebalance moves some segments onto a device whose free space cannot be used because
// the others lack room for the remaining copies, as after it was added to a full pool.
// It reports whether it moved any.
func (c *Cleaner) rebalance(job *jobs.Job, copies int) (bool, error) {
	target, found := c.Space.Underused(copies)
	if !found {
		return false, nil
	}
	if err := c.beginStep(job); err != nil {
		return false, unlessNoRoom(err)
	}
	defer job.EndStep()
	excluded := append(c.Space.Fences(), allocator.Whole(target))
	var segments []allocator.Address
	for at, info := range c.Segments.All() {
		if info.State == segment.Sealed && info.Flags&segment.Unreadable == 0 && !c.Segments.Touches(at, info, excluded) {
			if segments = append(segments, at); len(segments) == c.Accounts.Reserves().CleanerSegments {
				break
			}
		}
	}
	if len(segments) == 0 {
		return false, nil
	}
	done, err := c.relocate(job, segments, placement{Devices: func(id allocator.DeviceID) bool { return id == target }, Pace: job.Pacer()}, nil)
	return done.sources > 0, unlessNoRoom(err)
}

// freeOutside returns how many bytes, each stored copies times, fit into the free
// segments that no fence covers.
func (m *Mover) freeOutside(fences []allocator.Extent, copies int) int64 {
	free := map[allocator.DeviceID]int64{}
	for _, e := range m.Space.Census().Free {
		if id := e.Start.Device(); m.Media.Writable(id) {
			free[id] += members.OpenIn(e, fences)
		}
	}
	return allocator.Replicable(free, copies)
}
