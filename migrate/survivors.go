package migrate

import (
	"errors"
	"fmt"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/segment"
)

// errHostFull reports that a sparse device has room, but the file system under it does not.
var errHostFull = errors.New("the file system under a device file is full; free space there, and repeat")

// hostHeadroom is what moves leave of a host's free space, so that their checkpoints can
// begin a segment for each copy of the metadata.
func (m *Mover) hostHeadroom() int64 {
	return int64(m.Members.Layout().Copies+1) * m.Segments.SegmentBytes()
}

// hostIsShort reports whether survivors of that many bytes could take over half of
// what a host has to spare.
func (m *Mover) hostIsShort(bytes int64) bool {
	free, _ := m.Media.HostFreeBytes()
	return (free-m.hostHeadroom())/2 < bytes*allocator.MaxCopies
}

// takeSurvivors takes up to n segments. It is called inside a step, and fails only if
// the host has no room for the first.
//
// On a nearly full host it first gives back what earlier moves have freed, and then stops
// at half of the host's free space. The rest is for clients.
func (mv *move) takeSurvivors(job *jobs.Job, n int, to placement) error {
	m := mv.mover
	n = min(n, maxSurvivors)
	short := m.hostIsShort(int64(n) * m.Segments.SegmentBytes())
	if short {
		_ = m.discardFreedInStep(job) // the move may fit all the same
	}
	hostFree, _ := m.Media.HostFreeBytes()
	for range n {
		at, ok := m.Log.TakeSurvivor(allocator.Request{Keep: to.keep(), Least: to.Copies, First: to.Devices})
		if !ok {
			break
		}
		if short {
			if err := mv.reserveOrDrop(at); err != nil && len(mv.survivors) == 0 {
				return err
			} else if err != nil {
				break
			}
		}
		mv.survivors = append(mv.survivors, segment.Entered{Segment: at})
		if left, _ := m.Media.HostFreeBytes(); short && left < hostFree/2 {
			break
		}
	}
	return nil //nolint:nilerr // fewer survivors will do
}

// reserveOrDrop reserves one survivor's storage, unless that takes the host's headroom. A
// segment may have its storage already, so only trying shows what it costs.
func (mv *move) reserveOrDrop(at allocator.Address) error {
	m := mv.mover
	before, _ := m.Media.HostFreeBytes()
	err := mv.reserve([]segment.Entered{{Segment: at}})
	after, _ := m.Media.HostFreeBytes()
	if err == nil && after < min(before, m.hostHeadroom()) {
		err = fmt.Errorf("%w: %w", errHostFull, syscall.ENOSPC)
	}
	if err == nil {
		return nil
	}
	if after < before {
		for _, e := range m.Segments.Extents(at, m.Segments.Get(at)) {
			_ = m.Media.Discard(e) // the move fails or ends here either way
		}
	}
	m.Log.Drop(at)
	return err
}

// reserve sets the host's storage aside for some survivors.
func (mv *move) reserve(survivors []segment.Entered) error {
	err := mv.mover.Log.ReserveSurvivors(survivors)
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("%w: %w", errHostFull, err)
	}
	return err
}
