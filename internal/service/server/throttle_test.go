package server

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dedupvol/internal/pool"
	"dedupvol/nbdserver"
)

// load sends requests as fast as a throttle allows, until a time on the simulated clock.
func load(t *throttle, command nbdserver.Command, bytes int64, until time.Time) (requests int64) {
	for time.Now().Before(until) {
		if wait, _ := t.delay(command, bytes); wait > 0 {
			time.Sleep(min(wait, 50*time.Millisecond)) // the server asks again early
		} else {
			requests++
		}
	}
	return requests
}

func TestConnectionsShareALimitEvenly(t *testing.T) {
	const connections, seconds = 4, 20
	for _, c := range []struct {
		limits           pool.Limits
		command          nbdserver.Command
		bytes, perSecond int64
	}{
		{pool.Limits{MaxIOPS: 8}, nbdserver.CommandFlush, 0, 8},
		{pool.Limits{MaxIOPS: 20000}, nbdserver.CommandRead, 4096, 20000},
		{pool.Limits{MaxRateBytes: 1 << 20}, nbdserver.CommandWrite, 4096, 256},
		{pool.Limits{MaxRateBytes: 128 << 20}, nbdserver.CommandRead, 32 << 20, 4}, // above a burst
		{pool.Limits{MaxIOPS: 100, MaxRateBytes: 1 << 20}, nbdserver.CommandWrite, 4096, 100},
		{pool.Limits{MaxIOPS: 100, MaxRateBytes: 1 << 20}, nbdserver.CommandWrite, 64 << 10, 16},
		{pool.Limits{MaxIOPS: 100, MaxRateBytes: 1 << 20}, nbdserver.CommandTrim, 1 << 30, 100},
	} {
		synctest.Test(t, func(t *testing.T) {
			all, until := limiters{}, time.Now().Add(seconds*time.Second)
			var clients sync.WaitGroup
			for range connections {
				connection := new(throttle)
				connection.limiter.Store(all.get("id", c.limits))
				clients.Go(func() {
					got, want := load(connection, c.command, c.bytes, until), c.perSecond*seconds/connections
					if slack := want*3/100 + 1; got < want-slack || got > want+slack {
						t.Errorf("%+v: a connection did %d requests; want %d", c, got, want)
					}
				})
			}
			clients.Wait()
		})
	}
}

func TestANewLimitReachesAWaitingRequest(t *testing.T) {
	all, connection := limiters{}, new(throttle)
	for _, lifted := range []pool.Limits{{}, {MaxRateBytes: 1 << 40}} {
		connection.limiter.Store(all.get("id", pool.Limits{MaxRateBytes: 1000}))
		if wait, _ := connection.delay(nbdserver.CommandRead, 1<<20); wait == 0 {
			t.Error("a megabyte passed at once")
		}
		connection.limiter.Store(all.get("id", lifted))
		if wait, _ := connection.delay(nbdserver.CommandRead, 1<<20); wait != 0 {
			t.Errorf("under %+v it still waits for %v", lifted, wait)
		}
	}
}

// BenchmarkChecksPerRequest is all that rules and a limit which is not reached add to a request.
func BenchmarkChecksPerRequest(b *testing.B) {
	s := new(session)
	s.mayWrite.Store(true)
	s.throttle.limiter.Store(limiters{}.get("id", pool.Limits{MaxIOPS: 1e9, MaxRateBytes: 1 << 42}))
	for b.Loop() {
		if s.AllowChange() != nil || s.Throttle(nbdserver.CommandWrite, 4096) != 0 {
			b.Fatal("the request was held back")
		}
	}
}
