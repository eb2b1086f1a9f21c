package control

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"testing"
)

const probe Op[int, int] = "probe"

// connect returns a connection on which probe runs the given function.
func connect(t *testing.T, run func(*call, int) (int, error)) *net.UnixConn {
	s := &Service{handlers: map[string]handler{}, host: Host{Logger: slog.New(slog.DiscardHandler)}}
	handle(s, probe, 0, run)
	near, far, err := socketPair()
	if err != nil {
		t.Fatal(err)
	}
	go s.serveCall(context.Background(), far)
	return near
}

func TestProgressCrossesAndCancellingIsAnswered(t *testing.T) {
	conn := connect(t, func(c *call, _ int) (int, error) {
		c.progress(3, 9)
		<-c.ctx.Done()
		return 7, c.ctx.Err()
	})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var result int
	var seen [2]int64
	err := exchange(ctx, conn, query{string(probe), 0}, &result, streams{progress: func(done, total int64) {
		seen = [2]int64{done, total}
		cancel()
	}})
	if result != 7 || !errors.Is(err, context.Canceled) || seen != [2]int64{3, 9} {
		t.Errorf("got %d, %v after progress %v", result, err, seen)
	}
}

// A call may be repeated only if it is sure not to have run.
func TestServersThatDoNotAnswer(t *testing.T) {
	for phrase, frames := range map[string][]frame{
		errNotAccepted.Error(): nil,
		"lost the server":      {{kind: frameAccepted, number: protocolVersion}},
		"another version":      {{kind: frameAccepted, number: protocolVersion + 1}},
	} {
		near, far, err := socketPair()
		if err != nil {
			t.Fatal(err)
		}
		go func() {
			defer far.Close()
			w := newWire(far)
			_, _ = w.receive()
			for _, f := range frames {
				_ = w.send(f)
			}
		}()
		err = exchange(t.Context(), near, query{string(probe), 0}, new(int), streams{})
		if err == nil || !strings.Contains(err.Error(), phrase) || errors.Is(err, errNotAccepted) != (frames == nil) {
			t.Errorf("got %v; want %q", err, phrase)
		}
	}
}
