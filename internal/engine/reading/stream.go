package reading

import (
	"sync"
	"sync/atomic"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/scatter"
	"dedupvol/internal/store/block"
)

// Stream is one client's reads of a volume or snapshot. It is safe for concurrent use.
type Stream struct {
	reader   *Reader
	ancestry blockmap.Ancestry
	name     string        // for messages
	size     *atomic.Int64 // where reading ahead ends
	tracker  *scatter.Tracker
	scan     scan
	closed   atomic.Bool
}

// Open returns a Stream, which must be closed.
func (rd *Reader) Open(ancestry blockmap.Ancestry, name string, size *atomic.Int64, tracker *scatter.Tracker) *Stream {
	return &Stream{reader: rd, ancestry: ancestry, name: name, size: size, tracker: tracker}
}

// Close stops the reading ahead.
func (st *Stream) Close() {
	st.closed.Store(true)
	st.scan.mu.Lock()
	defer st.scan.mu.Unlock()
	st.endScan()
}

// ReadAt fills p with what was written, or fails. With noWait it returns ErrWouldWait rather
// than wait for a device.
func (st *Stream) ReadAt(p []byte, off int64, noWait bool) error {
	for len(p) > 0 {
		sequential, pending := st.scan.beforeRead(off, min(int64(len(p)), aheadChunkBytes))
		if pending != nil && noWait {
			return ErrWouldWait
		} else if pending != nil {
			<-pending
		}
		n, got, err := st.readPiece(p, off, fetching{noWait, sequential})
		if err != nil {
			return err
		}
		st.afterRead(off, n, got)
		p, off = p[n:], off+n
	}
	return nil
}

// ReadBlock is ReadAt for one block that is about to be changed. It also returns what the
// block is mapped to.
func (st *Stream) ReadBlock(out *[block.Size]byte, at block.Offset, noWait bool) (block.Ref, error) {
	got, err := st.readBlocks(at, out[:], fetching{noWait: noWait})
	return got.first, err
}

var partialBlocks = sync.Pool{New: func() any { return new([block.Size]byte) }}

// readPiece reads the first blocks of p, or what it has of the first.
func (st *Stream) readPiece(p []byte, off int64, how fetching) (n int64, got fetched, err error) {
	first := block.Offset(off / block.Size)
	if off%block.Size == 0 && len(p) >= block.Size {
		n = int64(min(len(p)/block.Size, readBlocksAtOnce)) * block.Size
		got, err = st.readBlocks(first, p[:n], how)
		return n, got, err
	}
	buffer := partialBlocks.Get().(*[block.Size]byte)
	defer partialBlocks.Put(buffer)
	got, err = st.readBlocks(first, buffer[:], how)
	return int64(copy(p, buffer[off%block.Size:])), got, err
}
