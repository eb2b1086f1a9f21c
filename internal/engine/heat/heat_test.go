package heat

import (
	"math/rand/v2"
	"testing"

	"dedupvol/allocator"
)

const segmentBytes, fastSegments = 4 << 20, 256

func covered() *Map {
	m := new(Map)
	m.Cover(map[allocator.DeviceID]int64{1: 8 * fastSegments * segmentBytes}, segmentBytes, fastSegments)
	return m
}

func all(allocator.Address) bool { return true }

func TestOnlyASetThatFitsBecomesHot(t *testing.T) {
	for segments, want := range map[int64]int{fastSegments / 2: fastSegments / 2, 4 * fastSegments: 0} {
		m, random, hot := covered(), rand.New(rand.NewPCG(1, 1)), map[allocator.Address]bool{}
		for i := range 200_000 {
			if m.Note(allocator.At(1, random.Int64N(segments*segmentBytes))); i%1000 == 0 {
				for _, at := range m.Hottest(all) {
					hot[at] = true
				}
			}
		}
		if len(hot) != want {
			t.Errorf("even reads of %d segments made %d hot; want %d", segments, len(hot), want)
		}
	}
}

func TestInterleavedScansAddNoHeat(t *testing.T) {
	m := covered()
	for off := int64(0); off < 4*segmentBytes; off += 4096 {
		m.Note(allocator.At(1, off))
		m.Note(allocator.At(1, 8*segmentBytes+off))
	}
	for n := range int64(12) {
		if heat := m.Of(allocator.At(1, n*segmentBytes)); heat > 1 {
			t.Errorf("segment %d has heat %d", n, heat)
		}
	}
}

func TestABusySegmentDoesNotCoolOthers(t *testing.T) {
	m, rare := covered(), allocator.At(1, segmentBytes)
	for range Hot {
		m.Note(rare)
		for range 10_000 {
			m.Note(allocator.At(1, 0))
		}
	}
	if hot := m.Hottest(all); len(hot) != 2 || hot[1] != rare {
		t.Fatalf("hot: %v", hot)
	}
	if m.Halve(); len(m.Hottest(all)) != 1 || m.Of(rare) != Hot/2 {
		t.Errorf("after a halving, its heat is %d", m.Of(rare))
	}
}

func TestAnIncrementalBackupRevisitsNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var backup, guest Pattern
	for batch := range int64(100) {
		for _, i := range random.Perm(32) { // its requests overtake each other
			if backup.Revisits((batch*32 + int64(i)) << 16) {
				t.Fatalf("batch %d of the backup revisits", batch)
			}
			if !guest.Revisits(random.Int64N(1<<30)) && batch > 4 {
				t.Fatalf("batch %d of the random reads does not", batch)
			}
		}
	}
}
