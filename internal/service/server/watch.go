package server

import (
	"context"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"time"

	"dedupvol/internal/host/memlimit"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/nbdserver"
)

const (
	hostInterval    = 10 * time.Second
	connectionBytes = 128 << 10 // a connection's own buffers and stacks
)

// limitMemory leaves out the shared NBD buffers, which are mapped outside the heap.
func limitMemory(ctx context.Context, p *pool.Pool, nbd *nbdserver.Server) {
	memlimit.Follow(ctx, func() int64 { return p.MemoryBudget() + int64(nbd.Stats().Connections)*connectionBytes })
}

// addSpareThreads lets Go run two more threads than there are cores. Without
// them, a socket's reader waits for whoever is hashing or copying into the page
// cache, and the client sits idle. An operator's GOMAXPROCS wins.
func addSpareThreads() (undo func()) {
	if os.Getenv("GOMAXPROCS") != "" {
		return func() {}
	}
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	return runtime.SetDefaultGOMAXPROCS
}

// watchHost logs each warning about the host's file systems as it arises.
func watchHost(ctx context.Context, p *pool.Pool, logger *slog.Logger) {
	var known []string
	for ctx.Err() == nil {
		warnings := pooldir.HostWarnings(p.Status().Devices)
		for _, warning := range warnings {
			if !slices.Contains(known, warning) {
				logger.Warn("the host is nearly out of space", "detail", warning)
			}
		}
		known = warnings
		select {
		case <-ctx.Done():
		case <-time.After(hostInterval):
		}
	}
}
