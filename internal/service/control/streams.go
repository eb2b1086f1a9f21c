package control

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"

	"dedupvol/internal/pool"
)

const (
	listOwners Op[DeviceRange, None] = "owners"
	diff       Op[Changes, None]     = "snapshot diff"
	readDisk   Op[Changes, Copied]   = "read"
)

// Changes selects what differs between Since and Export, or all of Export if
// Since is zero.
type Changes struct {
	Export
	Since Export
}

// Copied counts what Client.Read delivered.
type Copied struct {
	SizeBytes int64 `json:"size_bytes"`
	DataBytes int64 `json:"data_bytes"`
	ZeroBytes int64 `json:"zero_bytes"`
}

// Extent is some bytes of a volume or snapshot.
type Extent struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Sink takes the content of a disk, in ascending order.
type Sink interface {
	// Begin comes first.
	Begin(sizeBytes int64) error
	// Data must not keep p.
	Data(p []byte, off int64) error
	Zeroes(off, length int64) error
}

// Owners calls each for every owner of a device's range.
func (c *Client) Owners(ctx context.Context, r DeviceRange, each func(pool.Owner) error) error {
	_, err := listOwners.stream(ctx, c, r, receiveItems(each))
	return err
}

// Diff calls each for every extent that has changed, in ascending order.
func (c *Client) Diff(ctx context.Context, changes Changes, each func(Extent) error) error {
	_, err := diff.stream(ctx, c, changes, receiveItems(each))
	return err
}

func receiveItems[T any](each func(T) error) streams {
	return streams{receive: func(f frame) error {
		var item T
		if err := json.Unmarshal(f.payload, &item); err != nil {
			return err
		}
		return each(item)
	}}
}

// Read gives sink every byte that changes selects, as data or as zeroes.
func (c *Client) Read(ctx context.Context, changes Changes, sink Sink, progress pool.Progress) (Copied, error) {
	return readDisk.stream(ctx, c, changes, streams{progress: progress, receive: func(f frame) error {
		if f.kind == frameData {
			return sink.Data(f.payload, f.number)
		}
		var length int64
		if err := json.Unmarshal(f.payload, &length); err != nil {
			return err
		}
		if f.kind == frameItem {
			return sink.Begin(length)
		}
		return sink.Zeroes(f.number, length)
	}})
}

func (s *Service) registerStreams() {
	handle(s, listOwners, 0, func(c *call, r DeviceRange) (None, error) {
		return None{}, each(c, s.pool.Owners(c.ctx, r.Name, r.Range), func(owner pool.Owner) error {
			return sendJSON(c.wire, frameItem, 0, owner)
		})
	})
	handle(s, diff, 0, s.diff)
	handle(s, readDisk, 0, s.read)
	handle(s, importDisk, logged|uploads, s.importVolume)
}

// each visits a sequence until an error or the call's end.
func each[T any](c *call, items iter.Seq2[T, error], visit func(T) error) error {
	for item, err := range items {
		if err == nil {
			err = c.ctx.Err()
		}
		if err == nil {
			err = visit(item)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// comparison is an open Changes.
type comparison struct {
	disk, since     *pool.Disk // since may be nil
	size, sinceSize int64
}

func (s *Service) compare(changes Changes) (c comparison, err error) {
	if c.disk, err = s.pool.OpenDisk(changes.String()); err != nil {
		return c, err
	}
	c.size, err = c.disk.Size()
	if err == nil && changes.Since != (Export{}) {
		if c.since, err = s.pool.OpenDisk(changes.Since.String()); err == nil {
			c.sinceSize, err = c.since.Size()
		}
	}
	if err != nil {
		c.close()
	}
	return c, err
}

func (c comparison) close() {
	c.disk.Close()
	if c.since != nil {
		c.since.Close()
	}
}

func (s *Service) diff(c *call, changes Changes) (None, error) {
	if changes.Since == (Export{}) {
		return None{}, fmt.Errorf("%w: there is nothing to compare with", pool.ErrInvalid)
	}
	pair, err := s.compare(changes)
	if err != nil {
		return None{}, err
	}
	defer pair.close()
	var joined Extent
	flush := func() error {
		if joined.Length == 0 {
			return nil
		}
		return sendJSON(c.wire, frameItem, 0, joined)
	}
	err = each(c, pair.disk.Changed(pair.since, 0, pair.size), func(e pool.Extent) error {
		if e.Offset != joined.Offset+joined.Length {
			if err := flush(); err != nil {
				return err
			}
			joined = Extent{Offset: e.Offset}
		}
		joined.Length += e.Length
		return nil
	})
	if err != nil {
		return None{}, err
	}
	return None{}, flush()
}

// walk visits, as data or as a hole, all that a copy of since lacks to be a copy
// of disk. That includes everything past the end of since.
func (c comparison) walk(call *call, visit func(off, length int64, data bool) error) error {
	split := func(span pool.Extent) error {
		next := span.Offset
		holeUpTo := func(end int64) error {
			if end == next {
				return nil
			}
			return visit(next, end-next, false)
		}
		err := each(call, c.disk.Mapped(span.Offset, span.Length), func(e pool.Extent) error {
			if err := holeUpTo(e.Offset); err != nil {
				return err
			}
			next = e.Offset + e.Length
			return visit(e.Offset, e.Length, true)
		})
		if err != nil {
			return err
		}
		return holeUpTo(span.Offset + span.Length)
	}
	shared := min(c.size, c.sinceSize)
	if shared > 0 {
		if err := each(call, c.disk.Changed(c.since, 0, shared), split); err != nil {
			return err
		}
	}
	if shared == c.size {
		return nil
	}
	return split(pool.Extent{Offset: shared, Length: c.size - shared})
}

func (s *Service) read(c *call, changes Changes) (Copied, error) {
	pair, err := s.compare(changes)
	if err != nil {
		return Copied{}, err
	}
	defer pair.close()
	copied := Copied{SizeBytes: pair.size}
	if err := sendJSON(c.wire, frameItem, 0, pair.size); err != nil {
		return copied, err
	}
	var total int64
	err = pair.walk(c, func(_, length int64, data bool) error {
		if data {
			total += length
		}
		return nil
	})
	if err != nil {
		return copied, err
	}
	buffer := make([]byte, chunkBytes)
	err = pair.walk(c, func(off, length int64, data bool) error {
		if !data {
			copied.ZeroBytes += length
			return sendJSON(c.wire, frameZeroes, off, length)
		}
		for end := off + length; off < end && c.ctx.Err() == nil; off += chunkBytes {
			chunk := buffer[:min(chunkBytes, end-off)]
			if _, err := pair.disk.ReadAt(chunk, off); err != nil {
				return fmt.Errorf("reading %s at offset %d: %w", changes, off, err)
			}
			if err := c.wire.send(frame{frameData, off, chunk}); err != nil {
				return err
			}
			copied.DataBytes += int64(len(chunk))
			c.progress(copied.DataBytes, max(total, copied.DataBytes))
		}
		return c.ctx.Err()
	})
	return copied, err
}
