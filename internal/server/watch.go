package server

import (
	"context"
	"log/slog"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"time"

	"dedupvol/internal/pool"
	"dedupvol/internal/pooldir"
	"dedupvol/nbdserver"
)

const (
	memoryInterval = time.Second
	hostInterval   = 10 * time.Second

	runtimeBytes    = 24 << 20  // the collector's own tables, stacks, and commands under way
	connectionBytes = 128 << 10 // a connection's own buffers and stacks
)

// every calls task now and after each interval, until ctx ends.
func every(ctx context.Context, interval time.Duration, task func()) {
	for ctx.Err() == nil {
		task()
		select {
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
}

// limitMemory has the collector keep the process near what it needs, and not at
// twice that. An operator's GOMEMLIMIT wins.
func limitMemory(ctx context.Context, p *pool.Pool, nbd *nbdserver.Server) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(-1))
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	every(ctx, memoryInterval, func() {
		metrics.Read(live)
		debug.SetMemoryLimit(memoryLimit(p.MemoryBudget(), nbd.Stats(), int64(live[0].Value.Uint64())))
	})
}

// memoryLimit stays above the live heap even when that outgrows the budget: a
// limit that cannot be met frees nothing and keeps the collector running. The
// shared NBD buffers are mapped outside the heap, so they come on top.
func memoryLimit(budgetBytes int64, nbd nbdserver.Stats, liveBytes int64) int64 {
	needed := budgetBytes + int64(nbd.Connections)*connectionBytes
	return max(needed, liveBytes+liveBytes/8) + runtimeBytes
}

// watchHost logs each warning about the host's file systems as it arises.
func watchHost(ctx context.Context, p *pool.Pool, logger *slog.Logger) {
	var known []string
	every(ctx, hostInterval, func() {
		warnings := pooldir.HostWarnings(p.Status().Devices)
		for _, warning := range warnings {
			if !slices.Contains(known, warning) {
				logger.Warn("the host is nearly out of space", "detail", warning)
			}
		}
		known = warnings
	})
}
