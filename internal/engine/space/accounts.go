// Package space accounts for a pool's space: what is kept in reserve, who may
// take the rest, what lives in each segment, and whose it is.
//
// Invariant: a segment's live figures are exact unless it is marked stale, or a
// deletion is pending.
package space

import (
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// Accounts holds the reserves, and counts the changes since the last
// checkpoint and the last survey. It is safe for concurrent use.
type Accounts struct {
	allocator  *allocator.Allocator
	segments   *segment.Table
	blobs      *blob.Store
	storeLimit int // replaces the one that suits the pool's size, unless 0

	reserves     atomic.Pointer[Reserves]
	catalogBytes atomic.Int64
	// pending measures, in changed blocks, what the next checkpoint has to write.
	// trimmed is the part of it that comes from trims.
	pending, trimmed atomic.Int64
	changes          atomic.Uint64

	mu          sync.Mutex
	history     History            // its Changes is unused: changes holds that
	undiscarded []allocator.Extent // freed segments that still hold host storage
	unswept     []*unswept

	sweeping chan struct{} // a lock that can be waited for with a context
}

// NewAccounts returns Accounts whose reserves have yet to be sized.
func NewAccounts(a *allocator.Allocator, segments *segment.Table, blobs *blob.Store, storeLimit int) *Accounts {
	return &Accounts{allocator: a, segments: segments, blobs: blobs, storeLimit: storeLimit, sweeping: make(chan struct{}, 1)}
}

// Pending returns what the next checkpoint has to write, measured in changed blocks.
func (a *Accounts) Pending() int64 { return a.pending.Load() }

// Trimmed returns the trims' share of Pending.
func (a *Accounts) Trimmed() int64 { return a.trimmed.Load() }

// AddPending asks for a checkpoint for something that leaves the pool's content as it
// is, and so does not make the space figures out of date.
func (a *Accounts) AddPending(weight int64) { a.pending.Add(weight) }

// AddTrimmed notes that some of what is pending comes from a trim.
func (a *Accounts) AddTrimmed(weight int64) { a.trimmed.Add(weight) }

// Changed notes a change to the pool's content.
func (a *Accounts) Changed(weight int64) {
	a.changes.Add(1)
	a.pending.Add(weight)
}

// CheckpointDue reports whether enough is pending for a checkpoint.
func (a *Accounts) CheckpointDue() bool { return a.pending.Load() >= a.Reserves().StoreLimit }

// Freeze resets the pending count as a checkpoint begins, and returns the History for
// that checkpoint to store.
func (a *Accounts) Freeze() History {
	a.pending.Store(0)
	a.trimmed.Store(0)
	a.mu.Lock()
	a.history.Frozen = a.changes.Load()
	a.mu.Unlock()
	return a.History()
}

// History counts events, so that a survey can tell what it has covered.
type History struct {
	Changes, surveyedChanges  uint64 // changes to the content: all, and those that a survey has seen
	Deletions, sweptDeletions uint64 // deletions of versions: all, and those that Sweep has handled
	// Frozen is what Changes was at the last checkpoint.
	Frozen uint64
	Moves  uint64
}

// Surveyed reports whether nothing has changed since the last survey.
func (h History) Surveyed() bool { return h.Changes == h.surveyedChanges }

// DeletionsPending reports whether some segments may have lost blocks without
// being marked stale.
func (h History) DeletionsPending() bool { return h.Deletions != h.sweptDeletions }

// Encode writes whether a survey is due, and whether a deletion is pending.
func (h History) Encode(w *wire.Writer) {
	w.Bool(!h.Surveyed())
	w.Bool(h.DeletionsPending())
}

// DecodeHistory reads what History.Encode wrote. It reports whether a deletion
// was pending, in which case the caller must mark all segments stale.
func (a *Accounts) DecodeHistory(r *wire.Reader) (deletionPending bool) {
	a.changes.Store(wire.Get[uint64](r))
	deletionPending = r.Bool()
	if r.Format < wire.Format2 {
		a.changes.Store(1) // it has fewer figures
	}
	a.history.Frozen = a.changes.Load()
	return deletionPending
}

// History returns the counts so far.
func (a *Accounts) History() History {
	a.mu.Lock()
	defer a.mu.Unlock()
	h := a.history
	h.Changes = a.changes.Load()
	return h
}

// Deleted counts the deletion of a version. That makes no To records, so only Sweep
// finds the segments that it affects.
func (a *Accounts) Deleted() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.history.Deletions++
}

// maxUndiscarded bounds the list of freed segments; gc finds the rest.
const maxUndiscarded = 64 << 10

// Moved counts a move that has ended. The segments that it emptied become free once the
// next checkpoint is durable.
func (a *Accounts) Moved(freed []allocator.Extent) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.history.Moves++
	for _, e := range freed {
		a.allocator.Defer(e)
		if len(a.undiscarded) < maxUndiscarded {
			a.undiscarded = append(a.undiscarded, e)
		}
	}
}

// TakeUndiscarded returns the segments that were freed since the last call.
func (a *Accounts) TakeUndiscarded() (freed []allocator.Extent) {
	a.mu.Lock()
	defer a.mu.Unlock()
	freed, a.undiscarded = a.undiscarded, nil
	return freed
}

// TotalsExact reports whether the segment table adds up to what lives in the pool now.
func (a *Accounts) TotalsExact() bool {
	h := a.History()
	return h.Changes == h.Frozen && !h.DeletionsPending() && a.segments.Usage(0).Stale == 0
}
