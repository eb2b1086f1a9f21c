package nbdserver

import (
	"bytes"
	"fmt"
	"slices"
)

func (t *task) read() {
	switch {
	case t.conn.mayFragment(t.request):
		t.readChunks()
	case t.length <= int64(len(t.buffer)):
		t.readWhole()
	default:
		t.readTwice()
	}
}

// readChunks sends each piece as soon as it is read.
func (t *task) readChunks() {
	for off := t.offset; off < t.end(); {
		piece := cutPiece(t.buffer, off, t.end())
		if err := t.conn.disk.read(piece, off); err != nil {
			t.finish(err)
			return
		}
		next := off + int64(len(piece))
		if next == t.end() {
			t.conn.observe(&t.job, nil)
		}
		t.frameChunks(nil, t.cookie, piece, off, next == t.end())
		if !t.send(t.parts...) {
			return
		}
		off = next
	}
}

func (t *task) readWhole() {
	data := t.buffer[:t.length]
	if err := t.conn.disk.read(data, t.offset); err != nil {
		t.finish(err)
		return
	}
	t.conn.observe(&t.job, nil)
	t.headers = t.conn.appendReadHeader(t.headers[:0], t.request)
	t.send(t.headers, data)
}

// readTwice serves a reply that must be in one piece but does not fit the buffer.
// Its header promises success, so a first pass looks for errors while they can
// still be reported. One that shows only in the second ends the connection.
func (t *task) readTwice() {
	err := t.eachPiece(func([]byte) error { return nil })
	if err != nil {
		t.finish(err)
		return
	}
	t.conn.observe(&t.job, nil)
	t.headers = t.conn.appendReadHeader(t.headers[:0], t.request)
	var sendErr error
	_ = t.conn.sender.stream(func(write func([]byte) error) error {
		if sendErr = write(t.headers); sendErr != nil {
			return sendErr
		}
		err := t.eachPiece(func(piece []byte) error {
			sendErr = write(piece)
			return sendErr
		})
		if err != nil && sendErr == nil {
			t.conn.drop(fmt.Errorf("a read failed after its reply had begun: %w", err))
		}
		return err
	})
}

func (t *task) eachPiece(use func([]byte) error) error {
	buffer := t.buffer[:min(len(t.buffer), readPieceBytes)]
	for off := t.offset; off < t.end(); {
		piece := cutPiece(buffer, off, t.end())
		if err := t.conn.disk.read(piece, off); err != nil {
			return err
		}
		if err := use(piece); err != nil {
			return err
		}
		off += int64(len(piece))
	}
	return nil
}

// frameChunks sets t.parts to prefix and then the data and hole chunks for data,
// which was read at off. The parts point into data rather than copy it.
func (t *task) frameChunks(prefix []byte, cookie uint64, data []byte, off int64, done bool) {
	t.parts = t.parts[:0]
	if len(prefix) > 0 {
		t.parts = append(t.parts, prefix)
	}
	t.headers = slices.Grow(t.headers[:0], (len(data)/blockBytes+2)*holeChunkBytes)
	for len(data) > 0 {
		n, hole := leadingRun(data, off)
		start, last := len(t.headers), done && n == len(data)
		if hole {
			t.headers = appendHoleChunk(t.headers, cookie, off, n, last)
			t.parts = append(t.parts, t.headers[start:])
		} else {
			t.headers = appendDataChunk(t.headers, cookie, off, n, last)
			t.parts = append(t.parts, t.headers[start:], data[:n])
		}
		data, off = data[n:], off+int64(n)
	}
}

// leadingRun measures the blocks at the start of data, read at off, that are
// alike in being all zero or not.
func leadingRun(data []byte, off int64) (n int, hole bool) {
	n = min(len(data), blockBytes-int(off%blockBytes))
	hole = isZero(data[:n])
	for n < len(data) {
		next := min(len(data), n+blockBytes)
		if isZero(data[n:next]) != hole {
			break
		}
		n = next
	}
	return n, hole
}

func isZero(block []byte) bool { return block[0] == 0 && bytes.Equal(block, zeroes[:len(block)]) }
