package media

import (
	"bytes"
	"slices"
	"testing"
	"testing/synctest"

	"dedupvol/allocator"
	"dedupvol/internal/store/device/simdisk"
)

// fastAndSlow returns a Set whose second device is slow, and that device.
func fastAndSlow() (*Set, *simdisk.Disk) {
	s, machine := new(Set), simdisk.NewMachine(1)
	slow := machine.NewDisk(1 << 20)
	s.Attach(1, "ssd", machine.NewDisk(1<<20).Open())
	s.Attach(2, "disk", slow.Open())
	s.SetClass(2, allocator.SlowClass)
	return s, slow
}

func TestNobodyCanTellThatAWriteWasHeld(t *testing.T) {
	page := func(b byte) []byte { return bytes.Repeat([]byte{b}, allocator.PageBytes) }
	at, got := allocator.At(2, 0), page(0)
	for name, c := range map[string]struct {
		then func(*Set) error
		want byte
	}{
		"a sync":        {(*Set).Sync, 1},
		"a read":        {func(s *Set) error { return s.ReadAt(got, at) }, 1},
		"a later write": {func(s *Set) error { return s.WriteAt(page(9), at) }, 9},
	} {
		s, slow := fastAndSlow()
		for n := range int64(3) {
			if err := s.WriteBehind(page(byte(n+1)), []allocator.Address{allocator.At(1, n*allocator.PageBytes), at.Add(n * allocator.PageBytes)}); err != nil {
				t.Fatal(err)
			}
		}
		if slow.Stats().Writes != 0 || s.TryReadAt(got, at) {
			t.Errorf("%s: the slow device was written at once, or its old bytes were read", name)
		}
		if err := c.then(s); err != nil || slow.Stats().Writes == 0 || slow.Stats().Writes > 2 {
			t.Errorf("after %s it has had %d writes (%v)", name, slow.Stats().Writes, err)
		}
		if s.Sync() != nil || slow.Open().ReadAt(got, 0) != nil || got[0] != c.want {
			t.Errorf("after %s it holds %d", name, got[0])
		}
	}
}

func TestReadsGoToTheFastClass(t *testing.T) {
	s, _ := fastAndSlow()
	for turn := range uint64(2) {
		if s.Prefer([]allocator.Address{allocator.At(2, 0), allocator.At(1, 0)}, turn) != 1 {
			t.Errorf("turn %d reads the slow device", turn)
		}
	}
}

func TestASweepAscendsFromTheLastRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w sweep
		var order []int64
		request := func(n int64) allocator.Extent { return allocator.Span(allocator.At(1, n*sweepBytes), sweepBytes) }
		w.enter(request(4))
		for _, n := range []int64{7, 1, 5, 2, 6} {
			go func() {
				w.enter(request(n))
				defer w.leave()
				order = append(order, n)
			}()
			synctest.Wait()
		}
		w.leave()
		if synctest.Wait(); !slices.Equal(order, []int64{5, 6, 7, 1, 2}) {
			t.Errorf("the order was %v", order)
		}
	})
}
