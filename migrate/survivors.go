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

// takeSurvivors takes up to n segments. It is called inside a step.
//
// On a nearly full host it first gives back what earlier moves have freed, and then stops
// at half of the host's free space. The rest is for clients and the move's checkpoint.
func (mv *move) takeSurvivors(job *jobs.Job, n int, to placement) {
	m := mv.mover
	n = min(n, maxSurvivors-len(mv.survivors))
	hostFree, _ := m.Media.HostFreeBytes()
	short := hostFree/2 < int64(n*allocator.MaxCopies)*m.Segments.SegmentBytes()
	if short {
		_ = m.discardFreedInStep(job) // the move may fit all the same
		hostFree, _ = m.Media.HostFreeBytes()
	}
	for range n {
		at, ok := m.Log.TakeSurvivor(allocator.Request{Keep: to.keep(), Least: to.Copies, First: to.Devices})
		if !ok {
			return
		}
		if mv.survivors = append(mv.survivors, segment.Entered{Segment: at}); !short {
			continue
		}
		// A segment may have its storage already, so only trying shows what it costs.
		err := mv.reserve(mv.survivors[len(mv.survivors)-1:])
		if err != nil && len(mv.survivors) > 1 { // for the first, the copy reports the failure
			m.Log.Drop(at)
			mv.survivors = mv.survivors[:len(mv.survivors)-1]
		}
		if left, _ := m.Media.HostFreeBytes(); err != nil || left < hostFree/2 {
			return
		}
	}
}

// reserve sets the host's storage aside for some survivors.
func (mv *move) reserve(survivors []segment.Entered) error {
	err := mv.mover.Log.ReserveSurvivors(survivors)
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("%w: %w", errHostFull, err)
	}
	return err
}
