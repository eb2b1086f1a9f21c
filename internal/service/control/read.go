package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
)

const (
	readDisk    Op[Changes, Copied] = "read"
	salvageDisk Op[Changes, Copied] = "salvage"
)

// blockBytes is the unit in which a pool stores, shares and loses data.
const blockBytes = 4 << 10

// In a stream of a disk's content, the number of a frameItem says what it holds.
const (
	itemSize        = iota // the disk's size
	itemUnreadable         // an Extent
	itemStage              // a Milestone
	itemExpectation        // an Expectation
)

// Copied counts the bytes that a copy delivered.
type Copied struct {
	SizeBytes int64 `json:"size_bytes"`
	DataBytes int64 `json:"data_bytes"`
	ZeroBytes int64 `json:"zero_bytes"`
	// UnreadableBytes were delivered as zeroes by Client.Salvage.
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

// Read gives sink every byte that changes selects, as data or as zeroes.
func (c *Client) Read(ctx context.Context, changes Changes, sink Sink, progress pool.Progress) (Copied, error) {
	return readDisk.stream(ctx, c, changes, streams{progress: progress, receive: func(f frame) error { return deliver(f, sink) }})
}

// Salvage is Read that gives sink zeroes for what cannot be read. It returns
// those extents, ascending.
func (c *Client) Salvage(ctx context.Context, changes Changes, sink Sink, progress pool.Progress) (copied Copied, unreadable []Extent, err error) {
	copied, err = salvageDisk.stream(ctx, c, changes, streams{progress: progress, receive: func(f frame) error {
		if f.kind != frameItem || f.number != itemUnreadable {
			return deliver(f, sink)
		}
		return withPayload(f, func(e Extent) error {
			if last := len(unreadable) - 1; last >= 0 && unreadable[last].Offset+unreadable[last].Length == e.Offset {
				unreadable[last].Length += e.Length
			} else {
				unreadable = append(unreadable, e)
			}
			return sink.Zeroes(e.Offset, e.Length)
		})
	}})
	return copied, unreadable, err
}

func deliver(f frame, sink Sink) error {
	switch f.kind {
	case frameData:
		return sink.Data(f.payload, f.number)
	case frameZeroes:
		return withPayload(f, func(length int64) error { return sink.Zeroes(f.number, length) })
	default:
		return withPayload(f, sink.Begin)
	}
}

func withPayload[T any](f frame, use func(T) error) error {
	var value T
	if err := json.Unmarshal(f.payload, &value); err != nil {
		return err
	}
	return use(value)
}

func (s *Service) registerReads() {
	handle(s, readDisk, 0, func(c *call, changes Changes) (Copied, error) { return s.read(c, changes, false) })
	s.registerSalvage()
}

func (s *Service) read(c *call, changes Changes, salvage bool) (Copied, error) {
	pair, err := s.compare(c.ctx, changes)
	if salvage && errors.Is(err, pool.ErrDamaged) && changes.Since == (Export{}) {
		pair, err = s.openDoubtful(c.ctx, Identity{changes.Export, changes.ID})
	}
	if err != nil {
		return Copied{}, err
	}
	defer pair.close()
	if err := sendJSON(c.wire, frameItem, itemSize, pair.size); err != nil {
		return Copied{}, err
	}
	return reader{call: c, disk: pair.disk, salvage: salvage}.stream(pair.lacking())
}

// reader streams parts of a disk to the client.
type reader struct {
	call    *call
	disk    *pool.Disk
	salvage bool
}

// stream sends the content of spans, which it goes through twice: first to learn
// how much data there is.
func (r reader) stream(spans extents) (copied Copied, err error) {
	if copied.SizeBytes, err = r.disk.Size(); err != nil {
		return copied, err
	}
	var total int64
	err = r.walk(spans, func(e pool.Extent, data bool) error {
		if data {
			total += e.Length
		}
		return nil
	})
	if err != nil { // only the block map has been read so far
		return copied, cmp.Or(r.call.ctx.Err(), adviseOnRead(err))
	}
	buffer := make([]byte, chunkBytes)
	err = r.walk(spans, func(e pool.Extent, data bool) error {
		if !data {
			copied.ZeroBytes += e.Length
			return sendJSON(r.call.wire, frameZeroes, e.Offset, e.Length)
		}
		for off := e.Offset; off < end(e); off += chunkBytes {
			if err := r.sendData(buffer[:min(chunkBytes, end(e)-off)], off, &copied); err != nil {
				return err
			}
			done := copied.DataBytes + copied.UnreadableBytes
			r.call.progress(done, max(total, done))
		}
		return nil
	})
	return copied, err
}

func (r reader) sendData(chunk []byte, off int64, copied *Copied) error {
	_, err := r.disk.ReadAt(chunk, off)
	length := int64(len(chunk))
	switch {
	case r.call.ctx.Err() != nil:
		return r.call.ctx.Err()
	case err == nil:
		copied.DataBytes += length
		return r.call.wire.send(frame{frameData, off, chunk})
	case !r.salvage, errors.Is(err, device.ErrUnreachable): // what is out of reach is not lost
		return adviseOnRead(err)
	case length <= blockBytes:
		return r.sendUnreadable(Extent{off, length}, copied)
	}
	var next int64
	for at := next; at < length; at = next {
		if pageEnd, mapErr := r.disk.CheckMap(off + at); mapErr != nil && !errors.Is(mapErr, device.ErrUnreachable) {
			next = min(pageEnd-off, length)
			err = r.sendUnreadable(Extent{off + at, next - at}, copied)
		} else {
			next = min(at+blockBytes, length)
			err = r.sendData(chunk[at:next], off+at, copied)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r reader) sendUnreadable(e Extent, copied *Copied) error {
	copied.UnreadableBytes += e.Length
	return sendJSON(r.call.wire, frameItem, itemUnreadable, e)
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
func (r reader) walk(spans extents, visit func(e pool.Extent, data bool) error) error {
	return each(r.call, spans, func(span pool.Extent) error {
		mapped := r.disk.Mapped(span.Offset, span.Length)
		if r.salvage {
			mapped = possiblyMapped(r.call.ctx, r.disk.Mapped, span)
		}
		next := span.Offset
		holeUpTo := func(off int64) error {
			if off == next {
				return nil
			}
			return visit(between(next, off), false)
		}
		err := each(r.call, mapped, func(e pool.Extent) error {
			if err := holeUpTo(e.Offset); err != nil {
				return err
			}
			next = end(e)
			return visit(e, true)
		})
		if err != nil {
			return err
		}
		return holeUpTo(end(span))
	})
}
