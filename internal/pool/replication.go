package pool

import (
	"context"
	"io"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/replica"
)

// The types of replication.
type (
	ReplicationRequest = replica.Request
	ReplicationReport  = replica.Report
	RemoteLimits       = replica.Limits
)

// Replicate brings snapshots to or from the pool at the other end of a link, which runs
// ServeRemote. It waits in the link's calls, so the caller must close the link when ctx ends.
// A volume that is refused or fails is in the report, and is no error.
func (p *Pool) Replicate(ctx context.Context, link io.ReadWriter, r ReplicationRequest, progress Progress) (ReplicationReport, error) {
	return run(ctx, p, "replicate", progress, func(job *jobs.Job) (ReplicationReport, error) { return p.replicator().Replicate(job, link, r) })
}

// ServeRemote answers one Replicate, within some limits.
func (p *Pool) ServeRemote(ctx context.Context, link io.ReadWriter, limits RemoteLimits, progress Progress) error {
	job := p.stores.Jobs.Begin(ctx, "replicate", jobs.Ordinary, progress)
	defer job.End()
	return p.replicator().Serve(job, link, limits)
}

func (p *Pool) replicator() replica.Pool {
	return replica.Pool{Core: p.core, Accounts: p.stores.Accounts, Jobs: p.stores.Jobs}
}
