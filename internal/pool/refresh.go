package pool

import (
	"context"
	"time"

	"dedupvol/internal/engine/jobs"
)

const (
	// cheapSurveyRecords is the most Backlog records that a command waits to have
	// counted.
	cheapSurveyRecords = 4 << 20
	// maxStall is how long a device may fail to answer before a command stops waiting
	// for the count, and shows the figures that it has.
	maxStall = time.Second / 4
)

// RefreshTotals brings the figures of Status up to date, if little has changed
// and nobody is using the pool.
func (p *Pool) RefreshTotals(ctx context.Context) error {
	p.RefreshCharges(ctx)
	p.refreshOrphans(ctx)
	return p.refreshSegments(ctx)
}

func (p *Pool) refreshSegments(ctx context.Context) error {
	c := p.stores
	if c.Accounts.TotalsExact() {
		return nil
	}
	usage := c.Segments.Usage(0)
	return p.refresh(ctx, int64(c.BacklogTable.Stats().Records)*usage.Stale/max(1, usage.Segments), func(job *jobs.Job) error { return p.surveyor.CountStale(job) })
}

// Refresh also brings the figures of each volume and snapshot up to date, if
// the pool is small enough for that to take a moment. Otherwise a server does
// it when it has time.
func (p *Pool) Refresh(ctx context.Context) error {
	if p.RefreshCharges(ctx); p.stores.Accounts.History().Surveyed() {
		return p.refreshSegments(ctx)
	}
	p.cleaner.WantSurvey()
	return p.refresh(ctx, int64(p.stores.BacklogTable.Stats().Records), p.cleaner.Survey)
}

// isHeldUp reports whether a checkpoint might wait for long: for a silent device, or for
// room in the storage under one.
func (p *Pool) isHeldUp() bool { return p.stores.Media.Stalled() > maxStall || p.stores.Media.Full() }

// refresh runs work, which counts about that many records, unless the pool is read-only
// or busy or the count would take long.
func (p *Pool) refresh(ctx context.Context, records int64, work func(*jobs.Job) error) error {
	c := p.stores
	if !c.CanCount() || c.Jobs.Busy() || p.isHeldUp() || records+c.Accounts.Pending() > cheapSurveyRecords {
		return nil // a read-only pool is listed with the figures that it has
	}
	p.await(ctx, work)
	return ctx.Err()
}

// await runs work as a job. If a device holds the pool up, it returns without waiting for work to end.
func (p *Pool) await(ctx context.Context, work func(*jobs.Job) error) {
	c, done := p.stores, make(chan struct{})
	go func() {
		defer close(done)
		job := c.Jobs.Begin(ctx, jobs.Unlisted, jobs.Ordinary, nil)
		defer job.End()
		if job.Err() != nil {
			return
		}
		if err := work(job); err != nil && job.Err() == nil {
			c.Jobs.WarnRarely("the space figures stay as they were", err)
		}
	}()
	for !p.isHeldUp() {
		select {
		case <-done:
			return
		case <-time.After(maxStall):
		}
	}
}
