package segment

import (
	"dedupvol/allocator"
)

// ReadAt fills p with stored blocks that lie next to each other.
func (l *Log) ReadAt(p []byte, at allocator.Address) error {
	if l.readUnwritten(p, at) {
		return nil
	}
	return l.Media.ReadAt(p, at)
}

// TryReadAt is ReadAt if that needs no waiting, and reports whether it was.
func (l *Log) TryReadAt(p []byte, at allocator.Address) bool {
	return l.readUnwritten(p, at) || l.Media.TryReadAt(p, at)
}

// Cached reports whether an address is read through the kernel's page cache.
func (l *Log) Cached(at allocator.Address) bool { return l.Media.Cached(at) }

// Prefetch starts reading a range of one segment into the page cache.
func (l *Log) Prefetch(e allocator.Extent) { l.Media.Prefetch(e) }

// Recover reads a block that has failed once, past the page cache, until
// verify accepts it.
func (l *Log) Recover(stored []byte, at allocator.Address, verify func() error) error {
	l.Media.Evict(allocator.Span(at, int64(len(stored))))
	if err := l.ReadAt(stored, at); err != nil {
		return err
	}
	return verify()
}

// write writes whole pages of one segment.
func (l *Log) write(p []byte, at allocator.Address) error {
	if len(p) == 0 {
		return nil
	}
	err := l.Media.WriteAt(p, at)
	l.Media.Writeback(allocator.Span(at, int64(len(p))))
	return err
}
