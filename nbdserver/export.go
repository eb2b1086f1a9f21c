// Package nbdserver serves block devices over the Network Block Device protocol.
//
// A [Backend] names and opens exports. An [Export] needs four methods; it gains
// features and speed by also implementing [Trimmer], [Zeroer], [Cacher],
// [ReadOnlyReporter], [MultiConnReporter], [TryReader], [TryWriter], [Mapper], [DirtyTracker],
// [BitmapPinner] or [io.Closer]. A [PeerBackend] learns who each client is, and can
// give it an export that is a [ChangeGuard], a [Throttler], an [Observer] or a [Resumer].
// A [PeerLister] shows each client its own list.
//
// Every request is checked before an export sees it, so ranges are never empty
// and lie inside the size that the export had when it was opened. Errors reach
// the client by their [syscall.Errno], found with [errors.Is]; any other is EIO.
package nbdserver

import (
	"io"
	"iter"
)

// Backend is a set of named exports. Its methods are called concurrently.
type Backend interface {
	// List returns the names to show to a client that asks.
	List() ([]string, error)
	// Open returns the export for one connection, which has at most one open at
	// a time. The empty name asks for the default. The client sees the error's text.
	Open(name string) (Export, error)
}

// Export is a disk. Its methods, optional ones included, are called
// concurrently and must not keep the slices passed to them.
//
// If it is an [io.Closer], Close is called once, after the connection has ended
// and its requests are done.
type Export interface {
	io.ReaderAt
	io.WriterAt
	// Size is asked once for each connection.
	Size() (int64, error)
	// Sync makes durable every change that has returned, through any
	// connection to the same export.
	Sync() error
}

// Trimmer is an export that can discard a range.
type Trimmer interface {
	Trim(off, length int64) error
}

// Zeroer is an export that zeroes a range faster than it could write it.
// Other exports are zeroed with WriteAt, and refuse FAST_ZERO.
type Zeroer interface {
	WriteZeroes(off, length int64) error
}

// Cacher is an export that can prefetch a range.
type Cacher interface {
	Cache(off, length int64) error
}

// ReadOnlyReporter is an export that may be read-only. It is asked once for each connection.
type ReadOnlyReporter interface {
	ReadOnly() bool
}

// MultiConnReporter is an export whose connections may see different content, so that a
// client must not spread its requests over several. Any other export offers multi-conn.
type MultiConnReporter interface {
	MultiConn() bool
}

// TryReader is an export that can serve some small reads without waiting.
type TryReader interface {
	// TryReadAt fills p without waiting, or returns false, and ReadAt follows.
	TryReadAt(p []byte, off int64) bool
}

// TryWriter is an export that can take some small writes without waiting.
type TryWriter interface {
	// TryWriteAt writes p without waiting, or returns false, and WriteAt follows.
	TryWriteAt(p []byte, off int64) bool
}

// BlockWrite is a write of 4 KiB at a multiple of 4 KiB. It is an alias so that an
// export can take it without importing this package.
type BlockWrite = struct {
	Data   []byte
	Offset int64
}

// BatchWriter is a TryWriter that gains from seeing several small writes at once.
type BatchWriter interface {
	TryWriter
	// TryWriteBlocks does the writes in order until one would have to wait, and
	// returns how many it did. The others come again, one by one.
	TryWriteBlocks(writes []BlockWrite) (done int)
}

// Extent is a range of an export, in bytes. It is an alias so that an export can
// yield extents without importing this package.
type Extent = struct{ Offset, Length int64 }

// Mapper is an export that knows its holes. Others are reported as all data.
type Mapper interface {
	// Mapped yields the allocated extents of a range, ascending and disjoint.
	// The rest must read as zeroes. The server may stop early.
	Mapped(off, length int64) iter.Seq2[Extent, error]
}

// DirtyTracker is an export that offers the contexts qemu:dirty-bitmap:NAME.
type DirtyTracker interface {
	// DirtyBitmaps returns the names on offer. It is called during negotiation only.
	DirtyBitmaps() []string
	// Dirty yields the extents of a range that the named bitmap marks as
	// changed, ascending and disjoint. The server may stop early.
	Dirty(bitmap string, off, length int64) iter.Seq2[Extent, error]
}
