// Package tiers keeps a pool of fast and slow devices in balance. It sends the oldest data down
// before the fast devices fill, brings back what is read often, honours the volumes' pins, and keeps
// the metadata where it belongs. It chooses the segments and their routes, and the mover copies them.
//
// Invariants:
//   - Nothing here takes space that writers need, and finding no room is no error.
//   - Data comes up only into room that demotion would leave alone, so nothing moves back and forth.
//   - It keeps no durable state. Heat starts anew with each opening, and the rest follows from
//     the segment table and the catalog.
package tiers

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/cleaner"
	"dedupvol/internal/engine/heat"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// Env is all that the balancer may touch.
type Env struct {
	Mover   *mover.Mover
	Cleaner *cleaner.Cleaner
	Core    interface {
		View() *backlog.View
		CatchUp() error
		RewriteManifest() error
		SealHead(wanted func(head allocator.Address, hasBlocks bool) bool) error
		ChangeLayout(*jobs.Job, func(*members.Layout) error) error
		WithCatalog(func(*catalog.Catalog))
		HeadOf(snapshot.Line) (blockmap.Ancestry, int64, bool)
	}
	Tables interface {
		OfferMerges()
		Compact(context.Context, func(*blob.Blob) bool) error
	}
	Heat     *heat.Map
	Surveyor *space.Surveyor
	Space    *allocator.Allocator
	Blobs    *blob.Store
	Segments *segment.Table
	Log      *segment.Log
	Map      *blockmap.Map
	Members  *members.Set
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
}

// Balancer moves data and metadata between the classes. It is safe for concurrent use.
type Balancer struct {
	// These count the bytes that have gone down and come up since the Balancer was made.
	Demoted, Promoted atomic.Int64
	// Stranded is how many bytes of the volumes that are pinned to fast devices found no room there.
	Stranded atomic.Int64

	env Env
	// Demotion has a task of its own, so that no other work here keeps it waiting.
	down, up *jobs.Task
	budget   atomic.Pointer[rate.Limiter] // of promotion by heat, in segments
	pins     pinCache

	demoting sync.Mutex // one round of demotion at a time
	rising   sync.Mutex // guards the rest
	// lacking says that some segments have no copy of their summary yet.
	lacking bool
}

// New returns a Balancer whose background work has not begun.
func New(env Env) *Balancer {
	b := &Balancer{env: env}
	b.budget.Store(rate.NewLimiter(0, 0))
	b.down, b.up = env.Jobs.NewTask("moving data to slow devices", b.demotion()), env.Jobs.NewTask("moving data to fast devices", b.rise())
	return b
}

// Start begins the background work.
func (b *Balancer) Start() {
	b.measureHeat()
	b.down.Start()
	b.up.Start()
}

// SetClass changes the class of a device. The data follows as Follow describes.
func (b *Balancer) SetClass(job *jobs.Job, device string, class allocator.Class) error {
	return b.env.Core.ChangeLayout(job, func(l *members.Layout) error {
		found, err := l.Find(device)
		for i := range l.Members {
			if err == nil && l.Members[i].ID == found.ID {
				l.Members[i].Class = class
			}
		}
		return err
	})
}

// Follow is for after a change of classes or pins. It leaves the moves to the background
// work if that runs, and otherwise makes them itself.
func (b *Balancer) Follow(job *jobs.Job) error {
	if !b.up.Started() {
		return b.Balance(job)
	}
	b.down.Raise()
	b.up.Raise()
	return nil
}

// Balance makes all the moves that are due, and returns when they are done.
func (b *Balancer) Balance(job *jobs.Job) error {
	if b.measureHeat(); !b.classes().Mixed() {
		return nil
	}
	b.rising.Lock()
	defer b.rising.Unlock()
	for _, step := range []func(*jobs.Job) error{b.sealForPins, b.demoteIfShort, b.leaveSlowDevices, b.placeMetadata, b.honourPins, b.promote, b.copySummaries} {
		if err := step(job); err != nil {
			return err
		}
	}
	job.Complete()
	return b.env.Mover.Settle(job)
}

const (
	// retryTime is how long work that was left undone waits.
	retryTime = 30 * time.Second
	// restFactor limits the search for pinned blocks: after one that moves nothing, it rests so
	// many times as long as that took.
	restFactor = 20
	// fadeTime is how often heat is halved even if few reads come.
	fadeTime = 24 * time.Hour
)

// rise returns work to repeat, which does all but demotion for lack of room.
func (b *Balancer) rise() jobs.Work {
	var (
		nextMetadata, nextPins time.Time
		placedFor              *members.Layout
		pinned                 pinState
	)
	faded := b.env.Jobs.Now()
	return func(ctx context.Context, ticked bool) (err error) {
		if b.measureHeat(); !b.classes().Mixed() {
			b.Stranded.Store(0)
			return nil
		}
		b.rising.Lock()
		defer b.rising.Unlock()
		now := b.env.Jobs.Now()
		if now.Sub(faded) >= fadeTime {
			b.env.Heat.Halve()
			faded = now
		}
		do := func(due bool, kind jobs.Kind, work func(*jobs.Job) error) {
			if due && err == nil {
				err = b.inJob(ctx, kind, work)
			}
		}
		layout := b.env.Members.Layout()
		metadataDue := layout != placedFor || !now.Before(nextMetadata)
		if metadataDue {
			placedFor, nextMetadata = layout, now.Add(retryTime)
		}
		do(metadataDue, jobs.Unlisted, b.placeMetadata)
		if state := b.pinState(); !ticked || state != pinned && !now.Before(nextPins) {
			began, moved := b.env.Jobs.Now(), b.Demoted.Load()+b.Promoted.Load()
			do(state.any, "pin", b.honourPins)
			rest := b.env.Jobs.Since(began)
			if moved == b.Demoted.Load()+b.Promoted.Load() {
				rest *= restFactor
			}
			if pinned, nextPins = state, b.env.Jobs.Now().Add(rest); !state.any {
				b.Stranded.Store(0)
			}
		}
		do(len(b.hotAndSlow()) > 0, "promote", b.promote)
		do(metadataDue && b.summariesLack(), "summaries", b.copySummaries)
		return err
	}
}

func (b *Balancer) inJob(ctx context.Context, kind jobs.Kind, work func(*jobs.Job) error) error {
	job := b.env.Jobs.Begin(ctx, kind, jobs.Ordinary, nil)
	defer job.End()
	return work(job)
}

func (b *Balancer) classes() allocator.Classes { return b.env.Space.Spread().Classes }

func (b *Balancer) tierOf(at allocator.Address) allocator.Tier {
	return b.env.Mover.TierOf(at, b.classes())
}

// movable reports whether a segment may be moved from here. One behind a fence is left to the drain.
func (b *Balancer) movable(at allocator.Address, info segment.Info, fences []allocator.Extent) bool {
	return info.State == segment.Sealed && info.Flags&segment.Unreadable == 0 && !b.env.Segments.Touches(at, info, fences)
}
