package nbdserver

import (
	"errors"
	"net"
	"sync"
	"time"

	"dedupvol/internal/nbd"
)

// zeroes is never written.
var zeroes [256 << 10]byte

// job is a valid request, or one piece of a large write.
type job struct {
	request
	conn    *connection
	started time.Time // only if requests are observed

	piece       []byte // of a write's payload
	pieceOffset int64
	pieces      *assembly // nil if the piece is the whole
}

// task is a job together with its buffers. Each worker goroutine keeps one task and reuses it.
type task struct {
	job
	wake   chan struct{} // nil for the reader's own
	buffer []byte
	page   uint // where buffer lies in the arena

	// Scratch space for replies, kept from job to job.
	headers []byte
	parts   [][]byte
}

// start gives the task up to its worker, or runs it if it has none.
func (t *task) start() {
	if t.wake == nil {
		t.run()
		return
	}
	t.wake <- struct{}{}
}

func (t *task) run() {
	d := t.conn.disk
	var err error
	switch t.command {
	case CommandRead:
		t.read()
		return
	case CommandBlockStatus:
		t.blockStatus()
		return
	case CommandWrite:
		err = d.write(t.piece, t.pieceOffset)
		if t.pieces != nil {
			var last bool
			if last, err = t.pieces.add(len(t.piece), err); !last {
				return
			}
		}
	case CommandWriteZeroes:
		err = t.writeZeroes()
	case CommandTrim:
		if trimmer, ok := d.export.(Trimmer); ok {
			err = trimmer.Trim(t.offset, t.length)
		}
	case CommandCache:
		if cacher, ok := d.export.(Cacher); ok {
			err = cacher.Cache(t.offset, t.length)
		}
	default:
	}
	if err == nil && !d.readOnly && (t.command == CommandFlush || t.changes() && t.has(nbd.FlagFUA)) {
		err = d.export.Sync()
	}
	t.finish(err)
}

// finish sends a final reply without data.
func (t *task) finish(err error) {
	t.headers = t.conn.appendOutcome(t.headers[:0], &t.job, err)
	t.send(t.headers)
}

// send reports whether the client is still there.
func (t *task) send(parts ...[]byte) bool { return t.conn.sender.send(parts...) == nil }

func (t *task) writeZeroes() error {
	d := t.conn.disk
	err := errors.ErrUnsupported
	if zeroer, ok := d.export.(Zeroer); ok {
		err = zeroer.WriteZeroes(t.offset, t.length)
	}
	if t.has(nbd.FlagFastZero) || !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	for off := t.offset; off < t.end(); {
		if t.conn.socket.closed.Load() {
			return net.ErrClosed
		}
		piece := cutPiece(zeroes[:], off, t.end())
		if err := d.write(piece, off); err != nil {
			return err
		}
		off += int64(len(piece))
	}
	return nil
}

// cutPiece returns as much of buffer as the next piece of [off, end) fills.
// Pieces meet on block boundaries, so that no block is ever written in halves.
func cutPiece(buffer []byte, off, end int64) []byte {
	n := int64(len(buffer))
	if n >= end-off {
		return buffer[:end-off]
	}
	return buffer[:n-(off+n)%blockBytes]
}

// assembly gathers the outcomes of the pieces of one write.
type assembly struct {
	mu        sync.Mutex
	leftBytes int64
	err       error
}

var assemblies = sync.Pool{New: func() any { return new(assembly) }}

func newAssembly(length int64) *assembly {
	a, _ := assemblies.Get().(*assembly)
	a.leftBytes, a.err = length, nil
	return a
}

// add records a piece. After the last, it returns the first error, and the assembly is spent.
func (a *assembly) add(bytes int, err error) (last bool, first error) {
	a.mu.Lock()
	if a.err == nil {
		a.err = err
	}
	a.leftBytes -= int64(bytes)
	last, first = a.leftBytes == 0, a.err
	a.mu.Unlock()
	if last {
		assemblies.Put(a)
	}
	return last, first
}
