// Package content reads what volumes and snapshots hold, or what differs between two
// of them, as a stream of data and holes. Exports, diffs and sends are built on it.
package content

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
)

const (
	blockBytes = pool.BlockSize
	// ChunkBytes is the most data that a Sink gets in one call.
	ChunkBytes = 1 << 20
)

// Copied counts the bytes that a copy delivered.
type Copied struct {
	SizeBytes int64 `json:"size_bytes"`
	DataBytes int64 `json:"data_bytes"`
	ZeroBytes int64 `json:"zero_bytes"`
	// UnreadableBytes were delivered as zeroes by a salvage.
	UnreadableBytes int64 `json:"unreadable_bytes,omitempty"`
}

// Sink takes the content of a disk, in ascending order.
type Sink interface {
	// Begin comes first.
	Begin(sizeBytes int64) error
	// Data must not keep p.
	Data(p []byte, off int64) error
	Zeroes(off, length int64) error
}

// Reader copies parts of a disk to a sink. The caller has called the sink's Begin.
type Reader struct {
	Disk     *pool.Disk
	Sink     Sink
	Progress pool.Progress
	// Unreadable, if set, makes the copy a salvage: it gets the extents that cannot be
	// read, which would otherwise fail the copy.
	Unreadable func(pool.Extent) error
}

// Copy delivers the content of spans, which it goes through twice: first to learn
// how much data there is.
func (r Reader) Copy(ctx context.Context, spans Extents) (copied Copied, err error) {
	if copied.SizeBytes, err = r.Disk.Size(); err != nil {
		return copied, err
	}
	var total int64
	err = r.walk(ctx, spans, func(e pool.Extent, data bool) error {
		if data {
			total += e.Length
		}
		return nil
	})
	if err != nil { // only the block map has been read so far
		return copied, cmp.Or(ctx.Err(), adviseOnRead(err))
	}
	buffer := make([]byte, ChunkBytes)
	err = r.walk(ctx, spans, func(e pool.Extent, data bool) error {
		if !data {
			copied.ZeroBytes += e.Length
			return r.Sink.Zeroes(e.Offset, e.Length)
		}
		for off := e.Offset; off < End(e); off += ChunkBytes {
			if err := r.copyChunk(ctx, buffer[:min(ChunkBytes, End(e)-off)], off, &copied); err != nil {
				return err
			}
			done := copied.DataBytes + copied.UnreadableBytes
			r.Progress(done, max(total, done))
		}
		return nil
	})
	return copied, err
}

func (r Reader) copyChunk(ctx context.Context, chunk []byte, off int64, copied *Copied) error {
	_, err := r.Disk.ReadAt(chunk, off)
	length := int64(len(chunk))
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case err == nil:
		copied.DataBytes += length
		return r.Sink.Data(chunk, off)
	case r.Unreadable == nil, errors.Is(err, device.ErrUnreachable): // the device may come back, so its blocks are not given up
		return adviseOnRead(err)
	case length <= blockBytes:
		return r.skip(Between(off, off+length), copied)
	}
	// Find the bad blocks one by one. A bad page of the block map loses all its blocks.
	var next int64
	for at := next; at < length; at = next {
		if pageEnd, mapErr := r.Disk.CheckMap(off + at); mapErr != nil && !errors.Is(mapErr, device.ErrUnreachable) {
			next = min(pageEnd-off, length)
			err = r.skip(Between(off+at, off+next), copied)
		} else {
			next = min(at+blockBytes, length)
			err = r.copyChunk(ctx, chunk[at:next], off+at, copied)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r Reader) skip(e pool.Extent, copied *Copied) error {
	copied.UnreadableBytes += e.Length
	return r.Unreadable(e)
}

// adviseOnRead adds to a failure to read a disk what the user can do about it.
func adviseOnRead(err error) error {
	switch {
	case errors.Is(err, device.ErrInUse): // the pool was taken over
		return err
	case errors.Is(err, device.ErrUnreachable):
		return fmt.Errorf("%w; try again when it is back or, if it is lost for good, stop the server and use `dedupvol volume export --salvage`", err)
	}
	return fmt.Errorf("%w; `dedupvol volume export --salvage` copies all that can be read", err)
}

// walk visits all of spans, as data or as holes.
func (r Reader) walk(ctx context.Context, spans Extents, visit func(e pool.Extent, data bool) error) error {
	return Each(ctx, spans, func(span pool.Extent) error {
		mapped := r.Disk.Mapped(span.Offset, span.Length)
		if r.Unreadable != nil {
			mapped = possiblyMapped(ctx, r.Disk.Mapped, span)
		}
		next := span.Offset
		holeUpTo := func(off int64) error {
			if off == next {
				return nil
			}
			return visit(Between(next, off), false)
		}
		err := Each(ctx, mapped, func(e pool.Extent) error {
			if err := holeUpTo(e.Offset); err != nil {
				return err
			}
			next = End(e)
			return visit(e, true)
		})
		if err != nil {
			return err
		}
		return holeUpTo(End(span))
	})
}
