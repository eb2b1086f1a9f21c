package nbdclient

// This file fits calls to the server's minimum block and maximum payload.

import (
	"cmp"
	"errors"
	"slices"

	"dedupvol/internal/nbd"
)

// span is the bytes from start up to end.
type span struct{ start, end int64 }

func (s span) length() int64 { return s.end - s.start }

func (c *Client) floor(off int64) int64   { return off &^ (c.export.minBlock - 1) }
func (c *Client) ceiling(off int64) int64 { return c.floor(off + c.export.minBlock - 1) }
func (c *Client) aligned(s span) bool     { return c.floor(s.start) == s.start && c.floor(s.end) == s.end }

// split cuts a span into whole blocks and the parts of a block on either side.
// Any of the three may be empty.
func (c *Client) split(s span) (head, middle, tail span) {
	start := min(c.ceiling(s.start), s.end)
	end := max(c.floor(s.end), start)
	return span{s.start, start}, span{start, end}, span{end, s.end}
}

// transfer reads or writes whole blocks, with all its requests in flight together.
func (c *Client) transfer(kind nbd.Command, p []byte, off int64) (err error) {
	var outcomes []<-chan error
	for chunk := range slices.Chunk(p, int(c.export.maxPayload)) {
		outcomes = append(outcomes, c.link.start(request{command: kind, off: off, length: int64(len(chunk)), data: chunk}))
		off += int64(len(chunk))
	}
	for _, outcome := range outcomes {
		err = cmp.Or(err, <-outcome)
	}
	return err
}

// readAround reads the blocks that a span touches.
func (c *Client) readAround(s span) (blocks []byte, start int64, err error) {
	start = c.floor(s.start)
	blocks = make([]byte, c.ceiling(s.end)-start)
	return blocks, start, c.transfer(nbd.CommandRead, blocks, start)
}

func (c *Client) write(p []byte, s span) error {
	head, middle, tail := c.split(s)
	if err := c.patch(p[:head.length()], head); err != nil {
		return err
	}
	if err := c.patch(p[tail.start-s.start:], tail); err != nil {
		return err
	}
	c.blockMu.RLock()
	defer c.blockMu.RUnlock()
	return c.transfer(nbd.CommandWrite, p[head.length():][:middle.length()], middle.start)
}

// patch writes a part of one block.
func (c *Client) patch(p []byte, s span) error {
	if len(p) == 0 {
		return nil
	}
	c.blockMu.Lock()
	defer c.blockMu.Unlock()
	block, start, err := c.readAround(s)
	if err != nil {
		return err
	}
	copy(block[s.start-start:], p)
	return c.transfer(nbd.CommandWrite, block, start)
}

// affect applies a command that carries no data to whole blocks.
func (c *Client) affect(kind nbd.Command, offered nbd.ExportFlags, s span) error {
	if !c.export.has(offered) {
		return errors.ErrUnsupported
	}
	c.blockMu.RLock()
	defer c.blockMu.RUnlock()
	for s.length() > 0 {
		length := min(s.length(), maxEffectBytes)
		if err := <-c.link.start(request{command: kind, off: s.start, length: length}); err != nil {
			return err
		}
		s.start += length
	}
	return nil
}

func (c *Client) writeLiteralZeroes(s span) error {
	zeroes := make([]byte, min(s.length(), maxPayloadBytes))
	for s.length() > 0 {
		length := min(s.length(), maxPayloadBytes)
		if err := c.write(zeroes[:length], span{s.start, s.start + length}); err != nil {
			return err
		}
		s.start += length
	}
	return nil
}
