// Package migrate empties devices while clients go on, and so adds, removes and resizes
// them. It chooses the segments and where they go, and the pool's mover copies them.
// The package serves the pool; it is not meant to be used alone.
//
// Invariants:
//   - A migration is in the manifest, and its ranges are closed to allocation, before any
//     block moves. It therefore resumes after a crash.
//   - A range is given up only once the allocator has all of it free.
//   - The manifest never gives a device more bytes than it has.
package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/cleaner"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// progressInterval is how often a waiting caller is told of a migration's progress.
const progressInterval = 200 * time.Millisecond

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
	Damage []space.Owner `json:"damage"`
}

// Env is all that the drainer may touch.
type Env struct {
	Mover    *mover.Mover
	Cleaner  *cleaner.Cleaner
	Scrubber interface {
		Heal(*jobs.Job) (int, error)
		OwnersOf(context.Context, []allocator.Extent) (owners []space.Owner, cut bool, err error)
	}
	Copies interface{ Protect(*jobs.Job) error }
	Core   interface {
		Checkpoint() error
		CatchUp() error
		SealHead(wanted func(head allocator.Address, hasBlocks bool) bool) error
		ChangeLayout(*jobs.Job, func(*members.Layout) error) error
	}
	Tables interface {
		Compact(context.Context, func(*blob.Blob) bool) error
	}
	Admin    *sync.Mutex // one change to the devices, the copies or the migration at a time
	Surveyor *space.Surveyor
	Media    *media.Set
	Space    *allocator.Allocator
	Blobs    *blob.Store
	Segments *segment.Table
	Members  *members.Set
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
	Logger   *slog.Logger
	Random   func() uint64
	Writable func() error
}

// Drainer empties devices, and adds, removes and resizes them. It is safe for
// concurrent use.
type Drainer struct {
	env     Env
	current atomic.Pointer[migration]
	runner  *jobs.Task // runs the current migration, unless a caller who waits for it does
}

// NewDrainer returns a Drainer that knows of any unfinished migration.
func NewDrainer(env Env) *Drainer {
	r := &Drainer{env: env}
	if m := env.Members.Layout().Migration; m != nil {
		d := newMigration(m)
		r.countMoved(d)
		r.current.Store(d)
	}
	r.runner = env.Jobs.NewTask("migrating", func(context.Context, bool) error {
		if d := r.current.Load(); d != nil && r.env.Members.Layout().Migration == d.Migration {
			r.launch(d, nil)
			<-d.done
		}
		return nil
	})
	return r
}

// Start begins the background work, and resumes a migration that was interrupted.
func (r *Drainer) Start() {
	if r.runner.Start(); r.runner.Started() && r.current.Load() != nil {
		r.env.Logger.Info("resuming a migration")
		r.runner.Raise()
	}
}

// migration is a migration being carried out.
type migration struct {
	*members.Migration
	moved atomic.Int64
	done  chan struct{} // closed when it has stopped

	mu       sync.Mutex
	from, to []string
	cancel   context.CancelCauseFunc // nil until it runs
	ended    bool
	err      error
	damage   []space.Owner
}

func newMigration(m *members.Migration) *migration {
	return &migration{Migration: m, done: make(chan struct{})}
}

func (r *Drainer) describe(d *migration) MigrationStatus {
	s := MigrationStatus{State: "none", From: []string{}, To: []string{}, Damage: []space.Owner{}}
	if d == nil {
		return s
	}
	l := r.env.Members.Layout()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.from == nil { // kept, since a device may be removed later
		d.from, d.to = l.Names(d.IsSource), l.Names(d.IsTarget)
	}
	s.From, s.To, s.Damage = d.from, d.to, append(s.Damage, d.damage...)
	s.MovedBytes, s.RoomBytes = d.moved.Load(), d.RoomBytes
	s.TotalBytes = max(d.TotalBytes, s.MovedBytes)
	switch {
	case !d.ended && (d.cancel != nil || r.runner.Started()):
		s.State = "running"
	case !d.ended || errors.Is(d.err, stores.ErrClosed):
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
func (r *Drainer) MigrationStatus() MigrationStatus { return r.describe(r.current.Load()) }

// WaitMigration returns when the migration has ended, and runs it if nothing
// else does. Ending job does not cancel it.
func (r *Drainer) WaitMigration(job *jobs.Job, progress jobs.Progress) (MigrationStatus, error) {
	d := r.current.Load()
	if d == nil {
		return r.describe(nil), fault.Newf(fault.ErrNotFound, "no migration is under way")
	}
	return r.wait(job, d, progress)
}

func (r *Drainer) wait(job *jobs.Job, d *migration, progress jobs.Progress) (status MigrationStatus, err error) {
	r.launch(d, nil)
	ticker := time.NewTicker(progressInterval)
	defer ticker.Stop()
	for ended := false; !ended; {
		select {
		case <-job.Done():
			ended, err = true, job.Err()
		case <-d.done:
			ended, err = true, d.err
		case <-ticker.C:
		}
		if status = r.describe(d); progress != nil {
			progress(status.MovedBytes, status.TotalBytes)
		}
	}
	return status, err
}

// CancelMigration stops the migration and opens again what it had closed.
// What has moved stays where it is.
func (r *Drainer) CancelMigration() error {
	d := r.current.Load()
	if d == nil || r.env.Members.Layout().Migration != d.Migration {
		return fault.Newf(fault.ErrNotFound, "no migration is under way")
	}
	r.launch(d, errCancelled)
	<-d.done
	if errors.Is(d.err, errCancelled) {
		return nil
	}
	return d.err
}

// launch starts d on a goroutine, unless it has been started. If stop is not nil, d is
// cancelled with that cause. A paused migration is started even then, since its
// goroutine is what removes it from the manifest.
func (r *Drainer) launch(d *migration, stop error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.cancel != nil {
		if stop != nil {
			d.cancel(stop)
		}
		return
	}
	var ctx context.Context
	if ctx, d.cancel = context.WithCancelCause(context.Background()); stop != nil {
		d.cancel(stop)
	}
	job := r.env.Jobs.Begin(ctx, "migrate", jobs.Ordinary, nil)
	go func() {
		defer close(d.done)
		defer job.End()
		damage, err := r.empty(job, d)
		err = r.endMigration(job, d, err)
		d.mu.Lock()
		defer d.mu.Unlock()
		d.ended, d.damage, d.err = true, damage, err
	}()
}

// endMigration removes d from the manifest, unless the pool is closing. Its ranges stay
// closed if it succeeded or left only unreadable blocks behind. After any other end, the
// fences are put back as they were.
func (r *Drainer) endMigration(job *jobs.Job, d *migration, outcome error) error {
	if outcome != nil && job.Err() != nil {
		if outcome = context.Cause(job); !errors.Is(outcome, errCancelled) {
			return fmt.Errorf("the migration is paused: %w", stores.ErrClosed)
		}
	}
	r.env.Logger.Info("a migration has ended", "moved_bytes", d.moved.Load(), "error", outcome)
	ending := r.env.Jobs.Begin(context.Background(), jobs.Unlisted, jobs.Ordinary, nil)
	defer ending.End()
	return cmp.Or(r.env.Core.ChangeLayout(ending, func(l *members.Layout) error {
		if l.Migration = nil; outcome != nil && !errors.Is(outcome, wire.ErrDamaged) {
			l.Fences = d.Fences
		}
		return nil
	}), outcome)
}
