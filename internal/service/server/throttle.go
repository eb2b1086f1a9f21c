package server

import (
	"maps"
	"math"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"dedupvol/internal/pool"
	"dedupvol/nbdserver"
)

const (
	// burstsPerSecond makes a volume that has been idle able to save up a tenth of a second.
	burstsPerSecond = 10
	// advancesPerSecond lets a connection take a millisecond's worth at once, so that a
	// high limit does not cost a lock and a look at the clock for each request.
	advancesPerSecond = 1000
)

// limiter is what the connections to one volume share. A nil bucket sets no limit.
type limiter struct {
	limits          pool.Limits
	requests, bytes *rate.Limiter
}

func newBucket(perSecond int64) *rate.Limiter {
	if perSecond == 0 {
		return nil
	}
	return rate.NewLimiter(rate.Limit(perSecond), int(min(max(perSecond/burstsPerSecond, 1), math.MaxInt32)))
}

// limiters keeps each limited volume's limiter, by the volume's id. A limiter outlasts the
// connections, or a client would get a new burst by connecting again.
type limiters map[string]*limiter

// get returns nil for a volume without limits.
func (all limiters) get(id string, limits pool.Limits) *limiter {
	if limits == (pool.Limits{}) {
		delete(all, id)
	} else if l := all[id]; l == nil || l.limits != limits {
		all[id] = &limiter{limits, newBucket(limits.MaxIOPS), newBucket(limits.MaxRateBytes)}
	}
	return all[id]
}

// keepOnly forgets the limiters of all other volumes.
func (all limiters) keepOnly(volumes []pool.VolumeInfo) {
	exists := map[string]bool{}
	for _, v := range volumes {
		exists[v.ID] = true
	}
	maps.DeleteFunc(all, func(id string, _ *limiter) bool { return !exists[id] })
}

// throttle holds one connection to its volume's limits. The connection takes tokens from the
// shared buckets, at most one burst at a time, until it has enough for its next request. So
// connections take turns, and a new limit reaches even a request that has long to wait.
type throttle struct {
	limiter atomic.Pointer[limiter]

	// These belong to the connection's reader.
	source          *limiter  // of the tokens
	requests, bytes int64     // tokens taken and not yet spent
	due             time.Time // when they may be spent, or zero for now
}

// delay is nbdserver.Throttler's method. It also returns how much waiting this call has added.
func (t *throttle) delay(command nbdserver.Command, bytes int64) (wait, added time.Duration) {
	l := t.limiter.Load()
	if l == nil {
		return 0, 0
	}
	if l != t.source {
		t.source, t.requests, t.bytes, t.due = l, 0, 0, time.Time{}
	}
	if !t.due.IsZero() {
		if wait := time.Until(t.due); wait > 0 {
			return wait, 0
		}
		t.due = time.Time{}
	}
	if command != nbdserver.CommandRead && command != nbdserver.CommandWrite {
		bytes = 0 // its length moves no data
	}
	if wait = takeTokens(l.requests, &t.requests, 1); wait == 0 {
		wait = takeTokens(l.bytes, &t.bytes, bytes)
	}
	if wait > 0 {
		t.due = time.Now().Add(wait)
		return wait, wait
	}
	t.requests, t.bytes = t.requests-1, t.bytes-bytes
	return 0, 0
}

// takeTokens adds to held until that is at least need, or until tokens must be waited for.
func takeTokens(bucket *rate.Limiter, held *int64, need int64) (wait time.Duration) {
	for bucket != nil && *held < need && wait == 0 {
		n := min(max(need-*held, int64(bucket.Limit())/advancesPerSecond), int64(bucket.Burst()))
		now := time.Now()
		wait = bucket.ReserveN(now, int(n)).DelayFrom(now)
		*held += n
	}
	return wait
}
