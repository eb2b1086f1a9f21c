package nbdserver

import (
	"net"
	"time"
)

// throttleTick is how soon a throttled connection notices that it is to end.
const throttleTick = 50 * time.Millisecond

// Throttler is an export that limits how fast its client's requests start.
type Throttler interface {
	// Throttle is asked before each valid request, by one goroutine, and must not block.
	// It either counts the request and returns 0, or returns how long to wait before
	// asking again, which the server may do sooner. Meanwhile no further request is read,
	// and the connection borrows no shared buffer. A connection that is ending does not wait.
	Throttle(command Command, bytes int64) time.Duration
}

// throttle counts a request if it may start now, and otherwise returns how long it must wait.
func (d *disk) throttle(r request) time.Duration {
	if d.throttler == nil {
		return 0
	}
	return d.throttler.Throttle(r.command, r.length)
}

// awaitTurn holds a request back for wait, and then for as long as the export asks. It
// fails if the connection is cut off meanwhile, so that the request is never begun.
func (r *reader) awaitTurn(j *job, wait time.Duration) error {
	r.flush()
	for ; wait > 0 && !r.socket.hurried.Load() && !r.socket.closed.Load(); wait = r.disk.throttle(j.request) {
		time.Sleep(min(wait, throttleTick))
	}
	if r.socket.stopped.Load() || r.socket.closed.Load() {
		return net.ErrClosed
	}
	j.started = time.Now() // the wait says nothing about how fast the export is
	return nil
}
