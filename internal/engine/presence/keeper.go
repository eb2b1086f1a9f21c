// Package presence keeps watch over an open pool's devices: it drops those that fall silent,
// takes back those that return, and notices those that change or turn slow.
//
// Invariant: a device that has been out takes no write, and is listed in the roll, until a
// checkpoint has recorded which copies it lacks.
package presence

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

// Core is what a Keeper needs from the core.
type Core interface {
	Checkpoint() error
	SealHead(wanted func(head allocator.Address, hasBlocks bool) bool) error
	ChangeLayout(*jobs.Job, func(*members.Layout) error) error
	// Exclusively runs work while no move, merge or checkpoint does. commit publishes a layout
	// and takes a checkpoint.
	Exclusively(job *jobs.Job, work func(commit func(*members.Layout) error) error) error
}

// Pool is what a Keeper needs to know of the stores as a whole.
type Pool interface {
	Writable() error
	ReadOnlyByChoice() bool
	Respread()
	VoidReturning()
	Losses() uint32
}

// Keeper is safe for concurrent use once its exported fields are set.
type Keeper struct {
	Core     Core
	Pool     Pool
	Media    *media.Set
	Members  *members.Set
	Space    *allocator.Allocator
	Log      *segment.Log
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
	Logger   *slog.Logger
	// Reopen, if set, opens a path again, to see whether a device has come back.
	Reopen func(path string) (device.Device, error)

	watch     members.Watch
	welcoming sync.Mutex            // lets one caller at a time look for the devices that are out
	refusal   atomic.Pointer[error] // why one that came back was not let in
}

// ReadmitReturning takes back the devices that were found stale when the pool was opened.
func (k *Keeper) ReadmitReturning() error {
	if len(k.Members.Returning()) == 0 {
		return nil
	}
	job := k.Jobs.Begin(context.Background(), jobs.Unlisted, jobs.Ordinary, nil)
	defer job.End()
	return k.Core.Exclusively(job, k.readmit)
}

// readmit lets the returning devices take writes again. The roll lists each as out until
// a checkpoint has recorded which copies it lacks. It is called inside Exclusively.
func (k *Keeper) readmit(commit func(*members.Layout) error) error {
	k.Media.RecordSoon()
	if err := k.Media.Sync(); err != nil {
		return err
	}
	l, returning := k.Members.Layout().Copy(), k.Members.Returning()
	l.Assured = k.Space.Spread().Least
	k.Pool.VoidReturning()
	for i, m := range l.Members {
		if _, is := returning[m.ID]; is {
			l.Members[i].Behind = true
			k.Media.Promote(m.ID, media.Behind)
			k.Logger.Info("a device is back, and will be caught up", "device", m.Name)
		}
	}
	if err := cmp.Or(k.Members.MendLabels(), commit(l)); err != nil {
		return err
	}
	for id := range returning {
		k.Members.Returned(id)
	}
	err := k.Media.Sync()
	k.Pool.Respread()
	return err
}

// Refusal returns why a device that came back was not let in, or nil.
func (k *Keeper) Refusal() error {
	if err := k.refusal.Load(); err != nil {
		return *err
	}
	return nil
}
