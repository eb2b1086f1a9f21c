package pool

import (
	"fmt"
	"strings"

	"dedupvol/internal/engine/core"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/segment"
)

// haltAfter arranges a power cut or a kill.
func (s *sim) haltAfter(operations int) {
	if s.chance(3) {
		s.machine.KillAfter(operations)
	} else {
		s.machine.CutAfter(operations)
	}
}

// simTail is memory that outlives a kill.
type simTail struct{ memory []byte }

func (t *simTail) Bytes() []byte {
	if t.memory == nil {
		t.memory = device.AlignedBuffer(segment.TailBytes(simSegmentBytes))
	}
	return t.memory
}

func (t *simTail) Release(needed bool) {
	if !needed {
		clear(t.Bytes()[:BlockSize]) // the rest means nothing without this
	}
}

func (s *sim) crash() {
	switch {
	case s.machine.Down():
	case s.chance(3):
		s.logf("kill")
		s.machine.Kill()
	default:
		s.machine.Cut()
	}
	s.logf("crash, with power %v", s.machine.Powered())
	if s.killed = s.killed && s.machine.Powered() && !s.troubled; !s.machine.Powered() {
		s.tail.Release(false)
	}
	s.stats.crashes++
	s.machine.SetFaults(simdisk.Faults{})
	for _, disk := range s.disks {
		disk.SetHostLimit(0)
	}
	s.troubled, s.broken = false, false
	if s.protected && s.chance(3) {
		s.killDisk()
		s.killed = false
	} else if s.chance(2) {
		s.reviveDisks()
	}
	// A pool rightly refuses to open if it cannot read the journal's end on any copy.
	for i := 0; i < len(s.disks) && !s.protected; i++ {
		s.disks[i].MakeReadable()
	}
	s.protected = false
	if s.pool != nil {
		s.scribble()
		s.abandon()
	}
}

// scribble flips bits in the space that the pool held for free when it
// crashed. It might have written there itself, so no recovery may need it.
func (s *sim) scribble() {
	for _, e := range s.pool.stores.Space.Census().Free {
		disk := s.diskOf(e.Start.Device())
		for off := e.Start.Offset(); disk != nil && off+simSegmentBytes <= min(e.End.Offset(), disk.SizeBytes()); off += simSegmentBytes {
			if s.chance(2) {
				disk.FlipBit(off+s.random.Int64N(simSegmentBytes), 0)
			}
		}
	}
}

// abandon lets go of a pool as a dead process would.
func (s *sim) abandon() {
	counters := s.pool.Counters()
	s.stats.freed, s.stats.merges = s.stats.freed+int(counters.SegmentsFreed), s.stats.merges+int(counters.Merges)
	// A crash between two portions leaves both copies in use.
	split := int(s.pool.mover.SplitMoves.Load())
	s.stats.splitMoves, s.duplicates = s.stats.splitMoves+split, s.duplicates || split > 0
	s.pool.core.Abandon()
	s.pool = nil
}

// recover opens the pool, through more crashes, and compares it with the model.
func (s *sim) recover() {
	for s.failure == nil && s.pool == nil {
		members, flaky := s.members(), !s.calm && s.chance(6)
		if flaky {
			s.machine.SetFaults(simdisk.Faults{Read: 0.01, FlipOnRead: 0.01})
			s.duplicates, s.killed = true, false
		} else if s.chance(5) {
			s.haltAfter(1 + s.random.IntN(20))
		}
		var err error
		s.tasks = nil
		s.pool, err = open(members, s.options, func(m core.Maintenance) core.Maintenance { return simMaintenance{m, s} })
		s.machine.CutAfter(0)
		s.machine.SetFaults(simdisk.Faults{})
		if err == nil {
			err = s.pool.stores.Writable()
		}
		if s.machine.Down() || err != nil && flaky {
			s.stats.recoveryCrashes++
			s.crash()
		} else if err != nil {
			s.failf("open: %v", err)
		}
	}
	if s.failure != nil {
		return
	}
	if s.doubt != nil && s.catalogShape() != s.before {
		s.model = s.doubt
	}
	s.doubt = nil
	if s.killed {
		s.stats.kills++
		s.model.keepAnswered()
	}
	if same := s.pool.Continuity() == s.continuity; s.killed && !same {
		s.failf("a kill broke the continuity")
	} else if same {
		s.model.keepAnswered()
	}
	s.verifyContent(true)
	s.model.flush()
	s.killed, s.continuity = true, s.pool.Continuity()
	s.verifyAdmin()
	s.verifyKeys()
	s.endUndo()
	s.verifyCharges(s.chance(4))
	s.protected = s.canLoseADevice()
	if s.chance(3) {
		s.verifyMetadata()
	}
}

// catalogShape changes with every catalog change that takes effect.
func (s *sim) catalogShape() string {
	var shape strings.Builder
	for _, v := range s.pool.catalog().Volumes(false) {
		fmt.Fprintln(&shape, v.Name, v.Version.Line, v.SizeBytes, len(v.Snapshots))
	}
	return shape.String()
}
