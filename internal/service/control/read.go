package control

import (
	"context"
	"encoding/json"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/content"
)

const (
	readDisk    Op[Changes, content.Copied] = "read"
	salvageDisk Op[Changes, content.Copied] = "salvage"
)

// In a stream of a disk's content, the number of a frameItem says what it holds.
const (
	itemSize        = iota // the disk's size
	itemUnreadable         // an Extent
	itemStage              // a send.Milestone
	itemExpectation        // a send.Expectation
)

// Read gives sink every byte that changes selects, as data or as zeroes.
func (c *Client) Read(ctx context.Context, changes Changes, sink content.Sink, progress pool.Progress) (content.Copied, error) {
	return readDisk.stream(ctx, c, changes, streams{progress: progress, receive: func(f frame) error { return deliver(f, sink) }})
}

// Salvage is Read that gives sink zeroes for what cannot be read. It returns
// those extents, ascending.
func (c *Client) Salvage(ctx context.Context, changes Changes, sink content.Sink, progress pool.Progress) (copied content.Copied, unreadable []Extent, err error) {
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

func deliver(f frame, sink content.Sink) error {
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

// frameSink is the service's end of deliver: it passes what it is given to the client.
type frameSink struct{ wire *wire }

func (s frameSink) Begin(size int64) error         { return sendJSON(s.wire, frameItem, itemSize, size) }
func (s frameSink) Data(p []byte, off int64) error { return s.wire.send(frame{frameData, off, p}) }
func (s frameSink) Zeroes(off, length int64) error { return sendJSON(s.wire, frameZeroes, off, length) }

func (s *Service) read(c *call, changes Changes, salvage bool) (content.Copied, error) {
	open, reader := s.open, content.Reader{Sink: frameSink{c.wire}, Progress: c.progress}
	if salvage {
		open = s.openForSalvage
		reader.Unreadable = func(e pool.Extent) error { return sendJSON(c.wire, frameItem, itemUnreadable, Extent(e)) }
	}
	pair, err := s.openPair(c.ctx, changes, open)
	if err != nil {
		return content.Copied{}, err
	}
	defer pair.Close()
	if err := reader.Sink.Begin(pair.Size); err != nil {
		return content.Copied{}, err
	}
	reader.Disk = pair.Disk
	return reader.Copy(c.ctx, pair.Lacking())
}
