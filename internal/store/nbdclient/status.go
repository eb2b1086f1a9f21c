package nbdclient

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"dedupvol/internal/nbd"
)

// Block status needs structured replies, in which the server may also answer a read in
// several chunks. Only DialWithStatus asks for them.

const (
	// maxStatusRange is how many bytes one BLOCK_STATUS asks about.
	maxStatusRange = 1 << 30
	// maxChunkBytes bounds a chunk's payload. The protocol allows a status of 2^20 extents.
	maxChunkBytes = 32 << 20
)

var errBadChunk = errors.New("the server sent a malformed structured reply")

// Run is a stretch of an export that begins where the run before it ends.
type Run struct {
	End int64
	// Zero says that the server promises zeroes. Any other run may hold zeroes too.
	Zero bool
}

// DialWithStatus is Dial for a caller that will use Status.
func DialWithStatus(ctx context.Context, uri string) (*Client, error) {
	return dialWith(ctx, uri, nil, true)
}

// Status describes the export from off on, in at least one run, as far as the server
// cares to. Its error is errors.ErrUnsupported if the server offers no block status.
func (c *Client) Status(off int64) (runs []Run, err error) {
	if !c.export.hasStatus {
		return nil, errors.ErrUnsupported
	}
	err = c.perform("get the status of", off, 1, func(span) error {
		at, reply := c.floor(off), new(chunks)
		limit := min(at+maxStatusRange, c.export.size)
		if err := <-c.link.start(request{command: nbd.CommandBlockStatus, off: at, length: limit - at, chunks: reply}); err != nil {
			return err
		}
		// Each extent is: u32 length | u32 flags. The last may reach past the request.
		for extent := range slices.Chunk(reply.status, 8) {
			if at = min(at+int64(binary.BigEndian.Uint32(extent)), limit); at > off {
				runs = append(runs, Run{at, binary.BigEndian.Uint32(extent[4:])&nbd.StateZero != 0})
			}
		}
		if len(runs) == 0 {
			return errBadChunk
		}
		return nil
	})
	return runs, err
}

// selectStatus asks for structured replies, and then for the allocation context of an
// export. A server may refuse either.
func (h *handshake) selectStatus(name string) error {
	if err := h.ask(nbd.OptionStructuredReply, nil); err != nil {
		return err
	}
	if reply, _, err := h.answer(nbd.OptionStructuredReply); err != nil || reply != nbd.ReplyAck {
		return err
	}
	h.export.structured = true
	query := binary.BigEndian.AppendUint32(appendString(nil, name), 1)
	if err := h.ask(nbd.OptionSetMetaContext, appendString(query, nbd.AllocationContext)); err != nil {
		return err
	}
	var selected []string
	for {
		reply, data, err := h.answer(nbd.OptionSetMetaContext)
		if err != nil || reply != nbd.ReplyMetaContext {
			h.export.hasStatus = reply == nbd.ReplyAck && slices.Equal(selected, []string{nbd.AllocationContext})
			return err
		}
		if len(data) < 4 || len(selected) > 0 {
			return errors.New("the server selected a malformed meta context, or more than was asked for")
		}
		selected = append(selected, string(data[4:])) // with one context, its id is not needed
	}
}

// chunks is what has arrived of a structured reply.
type chunks struct {
	filled  []span // the parts of a read
	status  []byte // the extents of a block status
	failure error
}

// receiveChunk reads the rest of a chunk, whose header so far is
//
//	u32 magic | u16 flags | u16 type | u64 cookie
//
// It reports whether the reply is complete. An error ends the connection.
func (r *request) receiveChunk(header []byte, replies io.Reader) (done bool, err error) {
	var length uint32
	if err := binary.Read(replies, binary.BigEndian, &length); err != nil {
		return false, fmt.Errorf("read a reply: %w", err)
	}
	if length > maxChunkBytes {
		return false, errBadChunk
	}
	payload := make([]byte, length)
	if _, err := io.ReadFull(replies, payload); err != nil {
		return false, fmt.Errorf("read a reply's data: %w", err)
	}
	if r.chunks == nil {
		r.chunks = new(chunks)
	}
	switch kind := nbd.ChunkType(binary.BigEndian.Uint16(header[6:])); {
	case kind == nbd.ChunkNone && length == 0:
	case kind == nbd.ChunkData && length > 8:
		err = r.fill(payload, int64(length)-8, func(part []byte) { copy(part, payload[8:]) })
	case kind == nbd.ChunkHole && length == 12:
		err = r.fill(payload, int64(binary.BigEndian.Uint32(payload[8:])), func(part []byte) { clear(part) })
	case kind == nbd.ChunkBlockStatus && length%8 == 4 && r.command == nbd.CommandBlockStatus:
		r.chunks.status = payload[4:]
	case kind.IsError() && length >= 6 && binary.BigEndian.Uint32(payload) != 0:
		r.chunks.failure, err = outcomeOf(binary.BigEndian.Uint32(payload))
	default:
		err = errBadChunk
	}
	done = binary.BigEndian.Uint16(header[4:])&nbd.ChunkFlagDone != 0
	if done && err == nil && r.chunks.failure == nil && r.command == nbd.CommandRead && !r.isFilled() {
		err = errors.New("the server's chunks do not cover a read exactly once")
	}
	return done, err
}

// fill calls set with the part of a read's buffer that a chunk is for. The chunk's
// payload begins with its offset.
func (r *request) fill(payload []byte, length int64, set func(part []byte)) error {
	off := int64(binary.BigEndian.Uint64(payload))
	if r.command != nbd.CommandRead || length == 0 || off < r.off || off-r.off > r.length-length || int64(len(r.chunks.filled)) == r.length {
		return errBadChunk
	}
	set(r.data[off-r.off:][:length])
	r.chunks.filled = append(r.chunks.filled, span{off, off + length})
	return nil
}

// isFilled reports whether the chunks of a read, in whatever order, leave no gap and do not overlap.
func (r *request) isFilled() bool {
	slices.SortFunc(r.chunks.filled, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	next := r.off
	for _, s := range r.chunks.filled {
		if s.start != next {
			return false
		}
		next = s.end
	}
	return next == r.off+r.length
}
