package device

import (
	"golang.org/x/sys/unix"
)

func (f *file) Cached() bool { return true }

func (f *file) Prefetch(off, length int64) { f.advise(off, length, unix.FADV_WILLNEED) }

// Evict widens the range, since the kernel keeps a folio that is only partly inside it.
func (f *file) Evict(off, length int64) {
	const largestFolio = 2 << 20
	start := off &^ (largestFolio - 1)
	f.advise(start, (off+length-start+largestFolio-1)&^(largestFolio-1), unix.FADV_DONTNEED)
}

func (f *file) advise(off, length int64, advice int) {
	if length > 0 { // zero would mean the rest of the file
		_ = f.use(func() error { return unix.Fadvise(f.fd, off, length, advice) }) // it is only advice
	}
}

// inPageCache reports whether all of some pages are cached. Linux can tell that from 6.5 on.
func (f *file) inPageCache(off int64, length int) bool {
	var stat unix.Cachestat_t
	err := unix.Cachestat(uint(f.fd), &unix.CachestatRange{Off: uint64(off), Len: uint64(length)}, &stat, 0)
	return err == nil && stat.Cache >= uint64(length/unix.Getpagesize())
}

func (r *remote) ReadOnce(p []byte, off int64) error { return r.ReadAt(p, off) }

func (r *remote) Cached() bool { return false }

func (r *remote) Prefetch(_, _ int64) {}

func (r *remote) Evict(_, _ int64) {}
