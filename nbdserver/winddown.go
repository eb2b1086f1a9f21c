package nbdserver

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"dedupvol/internal/store/awake"
)

const (
	// quietTime is how long a client must have sent nothing before its connection is closed,
	// so that no request is likely to be on its way.
	quietTime = 100 * time.Millisecond
	// quietPatience is how long a stopping server waits for that.
	quietPatience = time.Second
	// owedPatience is how long it waits for a moment when no reply is owed. A client
	// that stalls in the middle of a write never lets that come.
	owedPatience = 3 * time.Second
)

var errShuttingDown = fmt.Errorf("the server is stopping: %w", syscall.ESHUTDOWN)

// stop ends a connection for Shutdown, and returns once no more will be read.
func (c *connection) stop(ctx context.Context) {
	c.socket.hurried.Store(true)
	input, canClose := c.socket.Conn.(interface{ CloseRead() error })
	if !c.awaitsEveryReply.Load() || !canClose || c.socket.raw == nil {
		c.socket.stopReading()
		return
	}
	c.refusing.Store(true)
	c.awaitQuiet(ctx)
	// The reader goes on to the end of what has arrived, and refuses that too.
	_ = input.CloseRead() // it fails only if the connection is over
}

// awaitQuiet returns at a moment when no reply is owed. The Linux driver shuts
// its socket when a send fails, and would never get the replies still to come.
func (c *connection) awaitQuiet(ctx context.Context) {
	watch := awake.Start()
	defer watch.Stop()
	quietSince, parks := watch.Elapsed(), c.socket.parks.Load()
	for ; ctx.Err() == nil && !c.ending.Load(); time.Sleep(time.Millisecond) {
		unread, _ := c.socket.peek()
		reading := unread || !c.socket.parked.Load()
		working := c.server.budget.hasLent(&c.account)
		if now := c.socket.parks.Load(); reading || working || now != parks {
			quietSince, parks = watch.Elapsed(), now
		}
		switch waited := watch.Elapsed(); {
		case waited >= owedPatience:
			return
		case working:
		case waited-quietSince >= quietTime, !reading && waited >= quietPatience:
			return
		}
	}
}
