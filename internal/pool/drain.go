package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/migrate"
)

const (
	// drainBatchBytes is how much moves between two checkpoints.
	drainBatchBytes = 128 << 20
	// yieldFactor is how many times as long as it has worked that a move
	// rests, while clients are making requests.
	yieldFactor = 2
	// maxRest bounds what one step of work counts for.
	maxRest = 2 * time.Millisecond
	// progressInterval is how often a waiting caller hears of a migration.
	progressInterval = 200 * time.Millisecond
)

var errCancelled = errors.New("the migration was cancelled")

// MigrationStatus describes the present migration, or else the last one since
// the pool was opened.
type MigrationStatus struct {
	// State is none, planned, running, paused, done, cancelled or failed.
	State      string   `json:"state"`
	From       []string `json:"from"`
	To         []string `json:"to"`
	TotalBytes int64    `json:"total_bytes"`
	MovedBytes int64    `json:"moved_bytes"`
	RoomBytes  int64    `json:"room_bytes"`
	Error      string   `json:"error"`
	// Damage has the first owners of the blocks that could not be read.
	Damage []Owner `json:"damage"`
}

// drain is a migration being carried out.
type drain struct {
	*migration
	moved atomic.Int64
	done  chan struct{} // closed when it has stopped

	mu       sync.Mutex
	from, to []string
	cancel   context.CancelCauseFunc // nil until it runs
	ended    bool
	err      error
	damage   []Owner
}

func newDrain(m *migration) *drain { return &drain{migration: m, done: make(chan struct{})} }

func (p *Pool) describe(d *drain) MigrationStatus {
	s := MigrationStatus{State: "none", From: []string{}, To: []string{}, Damage: []Owner{}}
	if d == nil {
		return s
	}
	l := p.currentLayout()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.from == nil { // a name may be gone later
		d.from, d.to = l.names(d.isSource), l.names(d.isTarget)
	}
	s.From, s.To, s.Damage = d.from, d.to, append(s.Damage, d.damage...)
	s.MovedBytes, s.RoomBytes = d.moved.Load(), d.roomBytes
	s.TotalBytes = max(d.totalBytes, s.MovedBytes)
	switch {
	case !d.ended && d.cancel != nil:
		s.State = "running"
	case !d.ended || errors.Is(d.err, errClosed):
		s.State = "paused"
	case d.err == nil:
		s.State, s.TotalBytes = "done", s.MovedBytes
	case errors.Is(d.err, errCancelled):
		s.State = "cancelled"
	default:
		s.State, s.Error = "failed", d.err.Error()
	}
	return s
}

// MigrationStatus describes the present or last migration.
func (p *Pool) MigrationStatus() MigrationStatus { return p.describe(p.drain.Load()) }

// WaitMigration returns when the migration has ended, and runs it if nothing
// else does. Ending ctx does not cancel it.
func (p *Pool) WaitMigration(ctx context.Context, progress Progress) (MigrationStatus, error) {
	d := p.drain.Load()
	if d == nil {
		return p.describe(nil), fault.Newf(ErrNotFound, "no migration is under way")
	}
	return p.waitDrain(ctx, d, progress)
}

func (p *Pool) waitDrain(ctx context.Context, d *drain, progress Progress) (MigrationStatus, error) {
	p.runDrain(d)
	ticker := time.NewTicker(progressInterval)
	defer ticker.Stop()
	for {
		var err error
		ended := true
		select {
		case <-ctx.Done():
			err = ctx.Err()
		case <-d.done:
			err = d.err
		case <-ticker.C:
			ended = false
		}
		status := p.describe(d)
		if progress != nil {
			progress(status.MovedBytes, status.TotalBytes)
		}
		if ended {
			return status, err
		}
	}
}

// CancelMigration stops the migration and opens again what it had closed.
// What has moved stays where it is.
func (p *Pool) CancelMigration() error {
	d := p.drain.Load()
	if d == nil || p.currentLayout().migration != d.migration {
		return fault.Newf(ErrNotFound, "no migration is under way")
	}
	p.launch(d, errCancelled)
	<-d.done
	if errors.Is(d.err, errCancelled) {
		return nil
	}
	return d.err
}

func (p *Pool) runDrain(d *drain) { p.launch(d, nil) }

// launch runs d unless it is running, and stops it for a cause if there is one.
func (p *Pool) launch(d *drain, stop error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.cancel != nil {
		if stop != nil {
			d.cancel(stop)
		}
		return
	}
	ctx, job, end := p.work.begin(context.Background(), "migrate", nil)
	if ctx, d.cancel = context.WithCancelCause(ctx); stop != nil {
		d.cancel(stop)
	}
	go func() {
		defer close(d.done)
		defer end()
		damage, err := p.empty(ctx, d, job)
		err = p.endMigration(ctx, d, err)
		d.mu.Lock()
		defer d.mu.Unlock()
		d.ended, d.damage, d.err = true, damage, err
	}()
}

// endMigration strikes d from the manifest, unless the pool is closing. Its
// ranges stay closed if it went through them all.
func (p *Pool) endMigration(ctx context.Context, d *drain, outcome error) error {
	if outcome != nil && ctx.Err() != nil {
		if outcome = context.Cause(ctx); !errors.Is(outcome, errCancelled) {
			return fmt.Errorf("the migration is paused: %w", errClosed)
		}
	}
	p.logger.Info("a migration has ended", "moved_bytes", d.moved.Load(), "error", outcome)
	return cmp.Or(p.changeLayout(func(l *layout) error {
		if l.migration = nil; outcome != nil && !errors.Is(outcome, ErrDamaged) {
			l.fences = d.fences
		}
		return nil
	}), outcome)
}

// gently returns a placement that gives way to clients.
func (p *Pool) gently() migrate.Placement {
	var (
		mu   sync.Mutex
		owed time.Duration // negative after oversleeping
	)
	requests, since := p.counters.requests.Load(), time.Now()
	return migrate.Placement{Serial: p.work.busy.Load(), Pace: func() {
		p.interleave()
		mu.Lock()
		defer mu.Unlock()
		if now := p.counters.requests.Load(); p.options.Background && now != requests && p.work.starving.Load() == 0 {
			requests, owed = now, owed+yieldFactor*min(time.Since(since), maxRest)
			start := time.Now()
			time.Sleep(owed)
			owed = max(owed-time.Since(start), -maxRest)
		}
		since = time.Now()
	}}
}

// empty moves all data and then all metadata out of d's ranges.
func (p *Pool) empty(ctx context.Context, d *drain, job *job) (damage []Owner, err error) {
	inside := func(e allocator.Extent) bool { return slices.ContainsFunc(d.ranges, e.Overlaps) }
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if err := p.sealHead(func(head allocator.Extent, _ bool) bool { return inside(head) }); err != nil {
		return nil, err
	}
	if _, err := p.heal(); err != nil {
		return nil, err
	}
	left := int64(0)
	for at, info := range p.segments.All() {
		if inside(p.segments.Extent(at)) {
			left += int64(info.LiveBytes)
		}
	}
	d.moved.Store(max(0, d.totalBytes-left))
	job.total.Store(d.totalBytes)
	job.advance(d.moved.Load())
	if err := p.moveData(ctx, d, job); err != nil {
		return nil, err
	}
	if err := p.moveMetadata(ctx, d.ranges); err != nil {
		return nil, err
	}
	var stuck []allocator.Extent
	for at := range p.segments.All() {
		if e := p.segments.Extent(at); inside(e) {
			stuck = append(stuck, e)
		}
	}
	if damage, _, err = p.damageIn(ctx, stuck); err != nil || len(damage) > 0 {
		return damage, cmp.Or(err, fault.Newf(ErrDamaged, "all has moved but some unreadable blocks; write their content again or delete their owners, and repeat"))
	}
	if len(stuck) > 0 {
		// The log could not leave, or the owners of a bad block went meanwhile.
		if p.space.Available() <= 0 {
			return nil, fault.Newf(ErrNoSpace, "the pool filled up during the migration; add a device, and repeat")
		}
		return p.empty(ctx, d, job)
	}
	return nil, nil
}

func (p *Pool) moveData(ctx context.Context, d *drain, job *job) error {
	batch, start, moved := int64(drainBatchBytes), time.Now(), int64(0)
	if d.rateBytes > 0 {
		batch = min(batch, d.rateBytes/4+1)
	}
	for steps := p.mover.NewDrain(d.ranges); !steps.Done(); {
		to := p.gently()
		if to.Devices = d.targets(); d.rateBytes > 0 {
			to.Pace = nil
		}
		err := p.withRoom(ctx, to, func(to migrate.Placement) error {
			bytes, err := steps.Step(ctx, batch, to)
			moved += bytes
			d.moved.Add(bytes)
			job.advance(bytes)
			return err
		})
		if errors.Is(err, ErrNoSpace) && p.writable() == nil {
			return fmt.Errorf("space ran out during the migration; add a device, and repeat: %w", err)
		}
		// The host then needs neither room nor page cache for both copies.
		// A discard stalls reads of its device, so it waits for a quiet pool.
		if err == nil && !p.work.busy.Load() {
			_ = p.discardFreed(ctx) // gc tries again
		}
		if err = cmp.Or(err, throttle(ctx, start, moved, d.rateBytes)); err != nil {
			return err
		}
	}
	return nil
}

// throttle waits until so many bytes since start keep to a rate, if one is set.
func throttle(ctx context.Context, start time.Time, bytes, rateBytes int64) error {
	if rateBytes <= 0 {
		return ctx.Err()
	}
	return sleep(ctx, time.Until(start.Add(time.Duration(float64(bytes)/float64(rateBytes)*float64(time.Second)))))
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}

// moveMetadata rewrites the runs in some ranges. A checkpoint does the same
// for the manifest.
func (p *Pool) moveMetadata(ctx context.Context, ranges []allocator.Extent) error {
	for {
		if err := p.compact(ctx, func(b *blob.Blob) bool { return b.Touches(ranges) }); errors.Is(err, ErrDamaged) {
			return fmt.Errorf("%w; run `dedupvol check --repair`, and repeat", err)
		} else if err != nil {
			return err
		}
		if err := p.checkpoint(); err != nil {
			return err
		}
		if !slices.ContainsFunc(p.space.Census().Metadata, func(at allocator.Address) bool {
			return slices.ContainsFunc(ranges, p.segments.Extent(at).Overlaps)
		}) {
			return nil
		}
		// A long query is still reading the old runs.
		if err := sleep(ctx, progressInterval); err != nil {
			return err
		}
	}
}
