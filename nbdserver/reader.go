package nbdserver

import (
	"fmt"
	"io"
	"time"

	"dedupvol/internal/nbd"
)

const (
	// smallBytes is the largest payload tried on the reading goroutine.
	smallBytes = 32 << 10
	// ownBytes sizes a connection's input buffer and its batch of replies. Each
	// holds a small payload with its header, or nine of 4 KiB.
	ownBytes = 40 << 10
	// readPieceBytes is small enough for data to stay in a core's cache between
	// the export and the socket.
	readPieceBytes = 256 << 10
	// writePieceBytes bounds the buffer that a write gets before its payload has arrived.
	writePieceBytes = 1 << 20
	// maxSkipBytes is the longest refused payload that is read and discarded. A longer one closes the connection.
	maxSkipBytes = 2 * maxPayloadBytes
)

// reader takes requests off a connection. It answers small ones itself if the
// export can do them without waiting, and hands the rest to workers.
// It sends its batch of replies before anything that may block.
type reader struct {
	*connection
	space     []byte // holds input
	input     []byte // read but not yet parsed
	afterBulk bool   // the last request had a large payload, so the next may too
	batch     []byte // replies not yet sent
	writes    writeBatch
	own       task // for work that no worker is free to do
}

func newReader(c *connection) *reader {
	c.socket.poller.polling = &c.server.polling
	return &reader{connection: c, space: make([]byte, ownBytes)}
}

// run returns nil after DISC, and otherwise what ended the input.
func (r *reader) run() error {
	for !r.socket.stopped.Load() && !r.socket.closed.Load() {
		r.socket.midRequest = len(r.input) > 0
		if err := r.need(nbd.RequestBytes); err != nil {
			return err
		}
		r.socket.midRequest = true
		header, ok := parseRequest(r.input)
		if !ok {
			return fmt.Errorf("%w: a request has the wrong magic number", errProtocol)
		}
		if header.command == commandDisconnect {
			return nil
		}
		r.input, r.afterBulk = r.input[nbd.RequestBytes:], false
		j := job{request: header, conn: r.connection}
		if r.server.options.Observe != nil {
			j.started = time.Now()
		}
		if err := r.handle(&j); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) handle(j *job) error {
	r.socket.poller.armed = true
	counted := r.writes.counted > 0
	if counted {
		r.writes.counted--
	}
	err := r.check(j.request)
	if err == nil && !counted {
		if wait := r.disk.throttle(j.request); wait > 0 {
			if err := r.awaitTurn(j, wait); err != nil {
				return err
			}
			err = r.check(j.request) // it may have been forbidden meanwhile
		}
	}
	if err != nil {
		return r.refuse(j, err)
	}
	if j.length == 0 && j.command != CommandFlush {
		r.answer(j, nil)
		return nil
	}
	if j.changes() {
		r.disk.changed = true
	}
	var bufferBytes int64
	switch j.command {
	case CommandWrite:
		return r.receiveWrite(j)
	case CommandRead:
		if r.tryRead(j) {
			return nil
		}
		if bufferBytes = j.length; r.mayFragment(j.request) {
			bufferBytes = min(j.length, readPieceBytes)
		}
	case CommandBlockStatus:
		bufferBytes = smallBytes
	default:
	}
	r.assign(j, int(bufferBytes)).start()
	return nil
}

func (r *reader) refuse(j *job, reason error) error {
	if j.command == CommandWrite {
		if j.length > maxSkipBytes {
			return fmt.Errorf("%w: a write claims %d bytes", errProtocol, j.length)
		}
		for left := int(j.length); left > 0; {
			if err := r.need(1); err != nil {
				return err
			}
			n := min(left, len(r.input))
			r.input, left = r.input[n:], left-n
		}
	}
	r.answer(j, reason)
	return nil
}

// tryRead reads straight into the batch, behind the reply's header.
func (r *reader) tryRead(j *job) bool {
	if r.disk.tryReader == nil || j.length > smallBytes {
		return false
	}
	r.makeRoom(dataChunkBytes + int(j.length))
	reply := r.appendReadHeader(r.batch, j.request)
	data := reply[len(reply):][:j.length]
	if !r.disk.tryReader.TryReadAt(data, j.offset) {
		return false
	}
	r.observe(j, nil)
	run, hole := len(data), false
	if r.mayFragment(j.request) {
		run, hole = leadingRun(data, j.offset)
	}
	switch {
	case run < len(data):
		r.own.frameChunks(r.batch, j.cookie, data, j.offset, true)
		_ = r.sender.send(r.own.parts...) // see flush
		r.batch = r.batch[:0]
	case hole:
		r.batch = appendHoleChunk(r.batch, j.cookie, j.offset, run, true)
	default:
		r.batch = reply[:len(reply)+run]
	}
	return true
}

// receiveWrite hands the payload to workers piece by piece, as it arrives.
func (r *reader) receiveWrite(j *job) error {
	if r.disk.tryWriter != nil && j.length <= smallBytes && !j.has(nbd.FlagFUA) {
		if err := r.need(int(j.length)); err != nil {
			return err
		}
		if r.tryWriteBatch(j) {
			return nil
		}
		if r.disk.tryWriter.TryWriteAt(r.input[:j.length:j.length], j.offset) {
			r.input = r.input[j.length:]
			r.answer(j, nil)
			return nil
		}
	}
	for off := j.offset; off < j.end(); {
		t := r.assign(j, int(min(j.end()-off, writePieceBytes)))
		t.piece, t.pieceOffset = cutPiece(t.buffer, off, j.end()), off
		if err := r.readPayload(t.piece); err != nil {
			if t != &r.own {
				r.server.budget.giveBack(&r.account, t)
			}
			return err
		}
		if off += int64(len(t.piece)); off < j.end() && j.pieces == nil {
			j.pieces = newAssembly(j.length)
			t.pieces = j.pieces
		}
		t.start()
	}
	r.afterBulk = j.length > smallBytes
	return nil
}

// assign finds someone to do a job: a worker, or else the reader itself.
func (r *reader) assign(j *job, bufferBytes int) *task {
	r.socket.poller.armed = false // the worker needs the core
	t := r.server.budget.tryBorrow(&r.account, bufferBytes)
	if t == nil {
		r.flush()
		t = r.server.budget.borrow(&r.account, bufferBytes)
	}
	if t == nil {
		r.makeRoom(smallBytes)
		t = &r.own
		t.buffer = r.batch[:smallBytes]
	}
	t.job = *j
	return t
}

// need reads until the input holds n bytes, at most ownBytes.
func (r *reader) need(n int) error {
	if len(r.input) >= n {
		return nil
	}
	r.flush()
	limit := len(r.space)
	if r.afterBulk {
		limit = n // leave a large payload in the socket until it has a buffer
	}
	r.input = r.space[:copy(r.space, r.input)]
	for len(r.input) < n {
		got, err := r.stream.Read(r.space[len(r.input):limit])
		r.input = r.space[:len(r.input)+got]
		if err != nil && len(r.input) < n {
			return err
		}
		r.socket.midRequest = true
	}
	return nil
}

// readPayload fills p from the input, and then straight from the socket.
func (r *reader) readPayload(p []byte) error {
	n := copy(p, r.input)
	r.input = r.input[n:]
	if n == len(p) {
		return nil
	}
	r.flush()
	_, err := io.ReadFull(r.stream, p[n:])
	return err
}

func (r *reader) answer(j *job, err error) {
	r.makeRoom(dataChunkBytes)
	r.batch = r.appendOutcome(r.batch, j, err)
}

// makeRoom lets the batch take n more bytes, or a hole chunk, without growing.
func (r *reader) makeRoom(n int) {
	if r.batch == nil {
		r.batch = make([]byte, 0, ownBytes)
	}
	if len(r.batch)+max(n, holeChunkBytes) > cap(r.batch) {
		r.flush()
	}
}

func (r *reader) flush() {
	if len(r.batch) > 0 {
		_ = r.sender.send(r.batch) // the client is gone, and the input is about to end
		r.batch = r.batch[:0]
	}
}
