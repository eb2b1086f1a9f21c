package media

import (
	"errors"
	"syscall"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/device/simdisk"
)

func TestReserveSucceedsOnlyIfTheStorageIsThere(t *testing.T) {
	const bytes = 64 << 10
	first, second := allocator.Span(allocator.At(1, 0), bytes), allocator.Span(allocator.At(1, bytes), bytes)
	for name, c := range map[string]struct {
		before func(*Set, *simdisk.Disk) error
		want   error
	}{
		"reserved ahead": {func(s *Set, _ *simdisk.Disk) error { s.ReserveAhead(first); return nil }, nil},
		"another was":    {func(s *Set, _ *simdisk.Disk) error { s.ReserveAhead(second); return nil }, syscall.ENOSPC},
		"then discarded": {func(s *Set, _ *simdisk.Disk) error { s.ReserveAhead(first); return s.Discard(first) }, syscall.ENOSPC},
		"the host was full": {func(s *Set, d *simdisk.Disk) error {
			d.SetHostLimit(1)
			s.ReserveAhead(first)
			return nil
		}, syscall.ENOSPC},
	} {
		var s Set
		disk := simdisk.NewMachine(1).NewDisk(1 << 20)
		s.Attach(1, "dev1", disk.Open())
		if err := errors.Join(c.before(&s, disk), s.Sync()); err != nil {
			t.Fatal(err)
		}
		disk.SetHostLimit(disk.AllocatedBytes() + 1)
		if err := s.Reserve(first); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}
