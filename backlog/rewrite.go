package backlog

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/lsm"
)

// Rewrite changes records that have been flushed, as relocation must. Queries
// see all of it or none. It ends with Apply or Abandon.
type Rewrite struct{ batch *lsm.Batch }

// NewRewrite begins a change.
func (b *Backlog) NewRewrite() Rewrite { return Rewrite{b.table.NewBatch()} }

// Put adds a record, for an address that the rewrite does not hide.
func (w Rewrite) Put(r Record) { w.batch.Put(r.row()) }

// Hide puts a range into the deletion vector. It costs nothing per record, and
// suits a range that is to be freed.
func (w Rewrite) Hide(e allocator.Extent) { w.batch.Hide(uint64(e.Start), uint64(e.End)) }

// Delete writes a tombstone for each row that v has in a range. Use it for scattered
// blocks: hiding each of them would make the deletion vector very long.
func (w Rewrite) Delete(v *View, e allocator.Extent) error { return w.DeleteIn(v, SpanOf(e)) }

// DeleteIn is Delete for a span.
func (w Rewrite) DeleteIn(v *View, s Span) error {
	if s.Empty() {
		return nil
	}
	c := v.scan(s)
	for c.Next() {
		w.batch.Put(lsm.Record{Key: c.Record.Key, Tombstone: true})
	}
	return c.Close()
}

// DeleteOverride writes a tombstone for a record whose From is 0.
func (w Rewrite) DeleteOverride(r Record) { w.batch.Put(lsm.Record{Key: r.row().Key, Tombstone: true}) }

// Replace makes the rewrite the Backlog's whole content. No maintenance may
// be running when it is applied.
func (w Rewrite) Replace() { w.batch.Replace() }

// Apply makes the change.
func (w Rewrite) Apply() error { return w.batch.Apply() }

// Abandon drops the change. It does nothing after Apply.
func (w Rewrite) Abandon() { w.batch.Abandon() }
