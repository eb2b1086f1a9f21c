// Package memlimit has the garbage collector keep the process near the memory
// that it needs, and not at twice that.
package memlimit

import (
	"context"
	"math"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	interval     = time.Second
	runtimeBytes = 24 << 20 // the collector's own tables, stacks, and commands under way
)

// Follow sets the limit from the heap's needs, again and again, until ctx ends.
// An operator's GOMEMLIMIT wins.
func Follow(ctx context.Context, neededBytes func() int64) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	defer debug.SetMemoryLimit(math.MaxInt64)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for ctx.Err() == nil {
		metrics.Read(live)
		debug.SetMemoryLimit(limit(neededBytes(), int64(live[0].Value.Uint64())))
		select {
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
}

// limit stays above the live heap even when that outgrows what was foreseen: a
// limit that cannot be met frees nothing and keeps the collector running.
func limit(neededBytes, liveBytes int64) int64 {
	return max(neededBytes, liveBytes+liveBytes/8) + runtimeBytes
}
