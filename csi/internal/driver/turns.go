package driver

import (
	"context"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// workLimit bounds the waits for the server within one call, so that a volume's turn does end.
const workLimit = 5 * time.Minute

// turns lets one call at a time change each volume or snapshot.
type turns struct {
	patience time.Duration // how long a call waits for its turn

	mu    sync.Mutex
	taken map[poolName]chan struct{} // closed when the turn ends
}

// take waits for a volume's turn. The context that it returns outlasts the caller's: work that
// has begun is finished, so that the orchestrator's next try finds it done.
func (t *turns) take(ctx context.Context, name poolName) (work context.Context, end func(), err error) {
	waiting, stop := context.WithTimeout(ctx, t.patience)
	defer stop()
	for {
		t.mu.Lock()
		ended, taken := t.taken[name]
		if !taken {
			ended = make(chan struct{})
			t.taken[name] = ended
		}
		t.mu.Unlock()
		if !taken {
			work, cancel := context.WithTimeout(context.WithoutCancel(ctx), workLimit)
			return work, func() {
				cancel()
				t.mu.Lock()
				defer t.mu.Unlock()
				delete(t.taken, name)
				close(ended)
			}, nil
		}
		select {
		case <-ended:
		case <-waiting.Done():
			return nil, nil, status.Errorf(codes.Aborted, "another call is still at work on %s", name)
		}
	}
}
