package core

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"syscall"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
)

const pieceBytes = 256 << 10

// Sync makes durable every write to the pool that has returned.
func (d *Disk) Sync() error {
	if d.readOnly {
		return nil
	}
	return d.core.sync()
}

func (c *Core) sync() error {
	if c.stores.Log.Sync() != nil {
		return c.stores.Writable()
	}
	return c.stores.Owned()
}

func (d *Disk) checkRange(off, length int64) error {
	if size := d.size.Load(); off < 0 || length < 0 || off > size || length > size-off {
		return fault.Newf(syscall.EINVAL, "%d bytes at %d lie outside %s, which has %d", length, off, d.name, size)
	}
	return nil
}

func (d *Disk) checkWrite(off, length int64) error {
	d.core.stores.Jobs.NoteRequest()
	if d.readOnly || d.image.Volume.WriteProtected() {
		return fault.Newf(fault.ErrReadOnly, "%s is read-only: %w", d.name, syscall.EPERM)
	}
	return cmp.Or(d.checkRange(off, length), d.core.stores.Owned())
}

// piece returns the length of the first piece of a range, and whether that is
// whole blocks. Those lie in one map page, and are few enough to need at most
// one new segment and to stay in a core's cache from one step to the next.
func (d *Disk) piece(off, length int64) (bytes int64, whole bool) {
	if off%block.Size != 0 || length < block.Size {
		return min(length, block.Size-off%block.Size), false
	}
	step := min(pieceBytes, d.core.stores.Segments.SegmentBytes())
	return min(length&^(block.Size-1), step-off&(step-1)), true
}

var partialBlocks = sync.Pool{New: func() any { return new([block.Size]byte) }}

// ReadAt implements io.ReaderAt. It returns what was written, or an error.
func (d *Disk) ReadAt(p []byte, off int64) (int, error) {
	if size := d.size.Load(); off >= 0 && len(p) > 0 && int64(len(p)) > size-off {
		n, err := d.ReadAt(p[:max(0, size-off)], min(off, size))
		if err == nil {
			err = io.EOF
		}
		return n, err
	}
	if err := d.read(p, off, false); err != nil {
		return 0, err
	}
	return len(p), nil
}

// TryReadAt is ReadAt if that needs no waiting, and reports whether it was.
func (d *Disk) TryReadAt(p []byte, off int64) bool { return d.read(p, off, true) == nil }

func (d *Disk) read(p []byte, off int64, noWait bool) error {
	d.core.stores.Jobs.NoteRequest()
	if err := cmp.Or(d.checkRange(off, int64(len(p))), d.core.stores.Owned()); err != nil {
		return err
	}
	return d.stream.ReadAt(p, off, noWait)
}

// WriteAt implements io.WriterAt. The write is durable after the next Sync.
func (d *Disk) WriteAt(p []byte, off int64) (int, error) {
	if err := d.write(p, off, Known{}, false); err != nil {
		return 0, err
	}
	return len(p), nil
}

// TryWriteAt is WriteAt if that needs no waiting, and reports whether it was.
// If not, it may have written a part.
func (d *Disk) TryWriteAt(p []byte, off int64) bool { return d.write(p, off, Known{}, true) == nil }

// WriteKnown is WriteAt from the start of a block, for blocks that need not be hashed or compressed again.
func (d *Disk) WriteKnown(p []byte, off int64, known Known) error {
	return d.write(p, off, known, false)
}

func (d *Disk) write(p []byte, off int64, known Known, noWait bool) error {
	err := d.checkWrite(off, int64(len(p)))
	d.tracker.NoteWrite(off, int64(len(p)))
	for len(p) > 0 && err == nil {
		n, whole := d.piece(off, int64(len(p)))
		if whole {
			err = d.writeBlocks(writeRequest{first: block.Offset(off / block.Size), count: int(n / block.Size), data: p[:n], known: known, noWait: noWait})
		} else {
			err = d.writePart(p[:n], off, writeRequest{noWait: noWait})
		}
		p, off, known = p[n:], off+n, known.From(int(n/block.Size))
	}
	return err
}

// writePart changes bytes inside one block. It takes no lock: the write counts
// only if the block is still what was read, and is otherwise done again. how has
// the manner of the write, and nothing else.
func (d *Disk) writePart(p []byte, off int64, how writeRequest) error {
	buffer := partialBlocks.Get().(*[block.Size]byte)
	defer partialBlocks.Put(buffer)
	for at := block.Offset(off / block.Size); ; {
		ref, err := d.stream.ReadBlock(buffer, at, how.noWait)
		if err != nil {
			return err
		}
		part := buffer[off%block.Size:][:len(p)]
		if bytes.Equal(part, p) {
			return d.core.stores.Writable()
		}
		copy(part, p)
		how.first, how.count, how.data, how.expect = at, 1, buffer[:], &ref
		if err := d.writeBlocks(how); !errors.Is(err, errRaced) {
			return err
		}
	}
}

// Trim makes holes of the whole blocks in a range. It costs only what is mapped.
func (d *Disk) Trim(off, length int64) error {
	if err := d.checkWrite(off, length); err != nil {
		return err
	}
	first, end := (off+block.Size-1)&^(block.Size-1), off+length
	if end != d.size.Load() {
		end &^= block.Size - 1
	}
	// A short last block becomes a hole too, unless the volume has grown since
	// d was opened, and someone has written to the rest of it.
	return d.zero(context.Background(), first, max(first, end))
}

// WriteZeroes makes exactly a range read as zeroes.
func (d *Disk) WriteZeroes(off, length int64) error {
	if err := d.checkWrite(off, length); err != nil {
		return err
	}
	return d.zero(context.Background(), off, off+length)
}

func (d *Disk) zero(ctx context.Context, off, end int64) error {
	head := min(end, (off+block.Size-1)&^(block.Size-1))
	tail := max(head, end&^(block.Size-1))
	if err := d.punch(ctx, block.Offset(head/block.Size), block.Offset(tail/block.Size)); err != nil {
		return err
	}
	for _, part := range [][2]int64{{off, head}, {tail, end}} {
		if part[0] < part[1] {
			// No quota may keep a short last block from being trimmed, or a shrink from ending.
			how := writeRequest{unmetered: part[1] >= d.size.Load() && d.size.Load()%block.Size != 0}
			if err := d.writePart(make([]byte, part[1]-part[0]), part[0], how); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Disk) punch(ctx context.Context, first, end block.Offset) error {
	for e, err := range d.occupied(first, end) {
		err = cmp.Or(err, ctx.Err())
		for off := e.Offset; off < e.Offset+e.Length && err == nil; {
			n, _ := d.piece(off, e.Offset+e.Length-off)
			err = d.writeBlocks(writeRequest{first: block.Offset(off / block.Size), count: int(n / block.Size)})
			off += n
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Cache loads the block map of a range, up to a quarter of the cache.
func (d *Disk) Cache(off, length int64) error {
	if err := d.checkRange(off, length); err != nil {
		return err
	}
	length = min(length, d.core.stores.Options.CacheBytes/4*blockmap.PageBlocks)
	for _, err := range d.Mapped(off, length) {
		if err != nil {
			return err
		}
	}
	return nil
}
