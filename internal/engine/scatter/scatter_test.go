package scatter

import (
	"slices"
	"testing"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
)

// laidOut returns so many plain blocks, each a gap after the one before.
func laidOut(blocks int, gap int64) (refs []block.Ref) {
	for i := range int64(blocks) {
		refs = append(refs, block.Ref{Address: allocator.At(1, i*(block.Size+gap)), Length: block.Size})
	}
	return refs
}

func newZones() (*Zones, *simdisk.Machine) {
	machine := simdisk.NewMachine(1)
	return &Zones{Clock: machine, Wanted: func() bool { return true }}, machine
}

func TestOnlyAScanOfShortFragmentsIsNoted(t *testing.T) {
	const blocks = judgedBytes / block.Size
	reversed := laidOut(blocks, 0)
	slices.Reverse(reversed)
	for name, c := range map[string]struct {
		refs []block.Ref
		want bool
	}{
		"in order":             {laidOut(blocks, 0), false},
		"with gaps to read on": {laidOut(blocks, nearBytes), false},
		"far apart":            {laidOut(blocks, nearBytes+1), true},
		"backwards":            {reversed, true},
		"holes":                {make([]block.Ref, blocks), false},
		"one block repeated":   {slices.Repeat(laidOut(1, 0), blocks), false},
		"too short a scan":     {laidOut(blocks-1, 1<<20), false},
	} {
		z, _ := newZones()
		tracker := z.Track(7)
		for i := range c.refs {
			tracker.NoteRead(ZoneBytes+int64(i)*block.Size, block.Size, FragmentsOf(c.refs[i:i+1]), true)
		}
		if zone, noted := z.TakeZone(0); noted != c.want || noted && zone != (Zone{7, ZoneBytes}) {
			t.Errorf("%s: %+v, %v", name, zone, noted)
		}
	}
}

func TestWritesInSequenceAreNotedOnlyIfOthersComeBetween(t *testing.T) {
	for writers, want := range map[int]bool{1: false, 2: true} {
		z, machine := newZones()
		trackers := []*Tracker{z.Track(1), z.Track(2)}[:writers]
		for off := int64(0); off < 2*leastWrittenBytes; off += block.Size {
			for _, tracker := range trackers {
				tracker.NoteWrite(off, block.Size)
			}
		}
		if _, taken := z.TakeZone(time.Second); taken {
			t.Error("a zone in use was taken")
		}
		machine.Sleep(t.Context(), time.Second)
		if _, taken := z.TakeZone(time.Second); taken != want {
			t.Errorf("with %d writers, a zone was taken: %v", writers, taken)
		}
	}
}

func TestTheListIsBounded(t *testing.T) {
	z, _ := newZones()
	for i := range int64(2 * maxZones) {
		z.note(Zone{1, i * ZoneBytes})
	}
	if len(z.order) != maxZones || len(z.noted) != maxZones {
		t.Errorf("it has %d and %d entries", len(z.order), len(z.noted))
	}
}
