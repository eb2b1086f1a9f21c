package pool

import (
	"cmp"
	"context"
	"runtime"
	"time"

	"dedupvol/migrate"
)

const (
	// tick is how often background work looks whether it is due. A pool that
	// had no request for a whole tick counts as idle.
	tick = time.Second
	// checkpointTicks bounds how long a trickle of writes waits for a checkpoint.
	checkpointTicks = 10
	// surveyShare keeps surveys to one part in so many of the time.
	surveyShare = 20
	// nearlyFullPercent is where the warnings begin.
	nearlyFullPercent = 90
)

func (p *Pool) startBackground() {
	p.loop(p.work.write, func(context.Context, bool) error {
		p.log.WriteOut()
		return nil
	})
	p.loop(p.work.checkpoint, p.checkpointer())
	p.loop(p.work.clean, p.cleaner())
	for range min(max(runtime.NumCPU()/2, 1), 4) {
		p.loop(p.work.merge, func(ctx context.Context, _ bool) error {
			for ctx.Err() == nil && p.mergeOnce(ctx) {
				p.work.merge.raise() // another partition may be due too
			}
			return nil
		})
	}
}

// loop calls step on every tick and whenever it is woken.
func (p *Pool) loop(wake signal, step func(ctx context.Context, ticked bool) error) {
	ctx := p.work.ctx
	p.work.group.Go(func() {
		ticker := time.NewTicker(tick)
		defer ticker.Stop()
		for p.writable() == nil {
			ticked := false
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
				ticked = true
			case <-wake:
			}
			if err := step(ctx, ticked); err != nil && ctx.Err() == nil {
				p.warnRarely("background work failed", err)
			}
		}
	})
}

func (p *Pool) checkpointer() func(context.Context, bool) error {
	var requests, checkpoints uint64
	waited := 0
	return func(_ context.Context, ticked bool) error {
		if ticked {
			now := p.counters.requests.Load()
			p.work.busy.Store(now != requests)
			if requests, waited = now, waited+1; checkpoints != p.counters.checkpoints.Load() {
				checkpoints, waited = p.counters.checkpoints.Load(), 0
			}
			if !p.work.busy.Load() || waited >= checkpointTicks {
				return p.catchUp()
			}
		}
		return p.checkpointIf(func() bool { return p.pending.Load() >= p.reserves.Load().storeLimit })
	}
}

// cleaner keeps ahead of the clients' need for space and, as time allows,
// heals, surveys, and gives dead segments back.
func (p *Pool) cleaner() func(context.Context, bool) error {
	var nextSurvey, nextAttempt time.Time
	warned := false
	return func(ctx context.Context, ticked bool) (err error) {
		if p.work.healWanted.Swap(false) {
			_, err = p.heal()
		}
		r := p.reserves.Load()
		for time.Now().After(nextAttempt) && p.space.Available() <= r.floor(writing)+r.cleanerSegments/2 {
			gained, cleanErr := p.cleanAhead(ctx)
			if err = cmp.Or(err, cleanErr); !gained || cleanErr != nil {
				nextAttempt = time.Now().Add(tick / 4)
			}
		}
		if !ticked {
			return err
		}
		status := p.Status()
		if full := status.nearlyFull(); full && !warned {
			p.logger.Warn("the pool is nearly full", "free_bytes", status.FreeBytes, "capacity_bytes", status.CapacityBytes)
		}
		warned = status.nearlyFull()
		idle, ledger := !p.work.busy.Load(), p.currentLedger()
		if start := time.Now(); start.After(nextSurvey) && !ledger.exact() &&
			(idle || ledger.deletionsPending() || p.segments.Usage(0).DroppedBytes > status.CapacityBytes/20) {
			err = cmp.Or(err, p.surveyAndPurge(ctx))
			nextSurvey = time.Now().Add(surveyShare * time.Since(start))
			err = cmp.Or(err, p.freeDead(ctx))
		}
		if idle {
			err = cmp.Or(err, p.discardFreed(ctx))
		}
		return err
	}
}

// cleanAhead runs one pass before any client has to wait for it. It leaves
// nearly full segments to reclaim: they may yet empty by themselves.
func (p *Pool) cleanAhead(ctx context.Context) (bool, error) {
	p.reclaiming.Lock()
	defer p.reclaiming.Unlock()
	c := p.cleaning(nil)
	c.WasteBytes = p.segments.SegmentBytes() / 32
	gained, err := p.mover.Clean(ctx, c)
	if gained || err != nil {
		return gained, err
	}
	return false, p.catchUp()
}

// freeDead frees the segments in which nothing lives.
func (p *Pool) freeDead(ctx context.Context) error {
	for {
		if gained, err := p.mover.Clean(ctx, migrate.Cleaning{}); !gained || err != nil {
			return err
		}
	}
}

func (p *Pool) discardFreed(ctx context.Context) error {
	p.checkpoints.Lock()
	freed := p.undiscarded
	p.undiscarded = nil
	p.checkpoints.Unlock()
	return p.discard(ctx, freed)
}

// heal gives the owners of bad blocks any good copy that has been written.
func (p *Pool) heal() (int, error) {
	if len(p.bad.Owned()) == 0 {
		return 0, nil
	}
	if err := p.catchUp(); err != nil {
		return 0, err
	}
	healed, err := p.mover.Heal()
	if healed > 0 {
		p.writers.Lock()
		p.changed(1)
		p.writers.Unlock()
		p.logger.Info("healed bad blocks from copies written since", "blocks", healed)
	}
	return healed, err
}
