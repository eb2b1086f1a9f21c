// Package backlog keeps log-structured back references, which answer "who uses
// this physical range?". The design is that of Macko, Seltzer and Smith,
// "Tracking Back References in a Write-Anywhere File System" (FAST 2010).
//
// Adding a reference makes a From record and removing one a To record; neither
// reads anything. A query joins the two, expands the result to the clones that
// inherit it, and masks it by the versions that exist.
//
// Invariants:
//   - For one address, offset and line, From and To records alternate.
//   - A To record with no From before it is an override: the line inherited
//     the reference and let it go. It is kept while it hides the reference
//     from any version.
package backlog

import (
	"cmp"
	"context"
	"iter"
	"math/rand/v2"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// Offset numbers the 4 KiB blocks of a disk.
type Offset = block.Offset

// Reference says that an offset of a line points at a stored block.
type Reference struct {
	Address allocator.Address
	Offset  Offset
	Line    snapshot.Line
	Length  uint16 // of the stored block
}

// Record is a reference that holds during [From, To). From 0 marks an
// override, and To is snapshot.Forever while the reference is in place.
type Record struct {
	Reference
	From, To snapshot.CP
}

// stamp is a consistency point and, in its low bit, whether a reference began.
type stamp uint64

func fromStamp(cp snapshot.CP) stamp { return stamp(cp)<<1 | 1 }
func toStamp(cp snapshot.CP) stamp   { return stamp(cp) << 1 }
func (s stamp) cp() snapshot.CP      { return snapshot.CP(s >> 1) }
func (s stamp) isFrom() bool         { return s&1 == 1 }

// event is one call of Add or Remove, as the write store holds it.
type event struct {
	Reference
	stamp stamp
}

// row lays out the From, To and Combined tables as one, so that a join is a
// single pass. The offset comes before the line because inheritance never
// crosses offsets: a query then holds one offset's records at a time.
//
//	key    address | offset | line | consistency point << 1 | 1 for From and Combined
//	value  Combined: to - from, else 0 | stored length
func (e event) row(duration snapshot.CP) lsm.Record {
	return lsm.Record{
		Key:   lsm.Key{uint64(e.Address), uint64(e.Offset), uint64(e.Line), uint64(e.stamp)},
		Value: [3]uint64{uint64(duration), uint64(e.Length)},
	}
}

func (r Record) row() lsm.Record {
	switch {
	case r.From == 0:
		return event{r.Reference, toStamp(r.To)}.row(0)
	case r.To == snapshot.Forever:
		return event{r.Reference, fromStamp(r.From)}.row(0)
	}
	return event{r.Reference, fromStamp(r.From)}.row(r.To - r.From)
}

// filterBits makes the unit of the Bloom filters 4 MiB of device, since
// queries are for ranges up to a segment.
const filterBits = 22

// NewTable returns an empty table for Over.
func NewTable(env lsm.Env) *lsm.Table {
	return lsm.New(lsm.Schema{
		Name: "Backlog", Worth: blob.Useful, GroupColumns: 3,
		Unit: func(k lsm.Key) lsm.Unit { return lsm.Unit{k[0] >> filterBits} },
	}, env)
}

// Backlog is the back references of one pool. Callers serialise Add, Remove,
// Added and Freeze; the rest may run beside those and each other.
type Backlog struct {
	table          *lsm.Table
	active, frozen []event
	reclaim        func()
}

// New returns an empty Backlog that keeps its runs in memory.
func New() *Backlog {
	memory := blob.NewMemory()
	return &Backlog{table: NewTable(lsm.Env{Store: memory.Store, Random: rand.Uint64}), reclaim: memory.Reclaim}
}

// Over returns the Backlog that a pool's table holds.
func Over(table *lsm.Table) *Backlog { return &Backlog{table: table, reclaim: func() {}} }

// Add records that a reference began in a consistency point.
func (b *Backlog) Add(r Reference, now snapshot.CP) {
	b.active = append(b.active, event{r, fromStamp(now)})
}

// Remove records that a reference, a line's own or inherited, ended in a
// consistency point.
func (b *Backlog) Remove(r Reference, now snapshot.CP) {
	b.active = append(b.active, event{r, toStamp(now)})
}

// Added yields the references that were added since the last Freeze.
func (b *Backlog) Added() iter.Seq[Reference] {
	return func(yield func(Reference) bool) {
		for i := range b.active {
			if b.active[i].stamp.isFrom() && !yield(b.active[i].Reference) {
				return
			}
		}
	}
}

// Freeze sets the changes so far aside for Flush, which must come before the next
// Freeze. The caller must end the consistency point at the same instant.
func (b *Backlog) Freeze() { b.active, b.frozen = b.frozen[:0], b.active }

// Flush writes the frozen changes as runs. An Add and a Remove of one reference in one
// consistency point cancel, and are not written. If changed is not nil, it is called for
// each change that is written, in address order.
func (b *Backlog) Flush(changed func(r Reference, added bool)) error {
	events := b.frozen
	slices.SortFunc(events, func(x, y event) int {
		switch {
		case x.Address != y.Address:
			return cmp.Compare(x.Address, y.Address)
		case x.Offset != y.Offset:
			return cmp.Compare(x.Offset, y.Offset)
		}
		return cmp.Or(cmp.Compare(x.Line, y.Line), cmp.Compare(x.stamp, y.stamp))
	})
	batch := b.table.NewBatch()
	for len(events) > 0 {
		e, balance := events[0], 0
		for ; len(events) > 0 && events[0].Reference == e.Reference && events[0].stamp.cp() == e.stamp.cp(); events = events[1:] {
			balance += int(events[0].stamp&1)*2 - 1
		}
		if balance == 0 {
			continue
		}
		if e.stamp = toStamp(e.stamp.cp()); balance > 0 {
			e.stamp = fromStamp(e.stamp.cp())
		}
		row := e.row(0)
		batch.Add(&row)
		if changed != nil {
			changed(e.Reference, balance > 0)
		}
	}
	return batch.Apply()
}

// maintenanceRecords is the partition size that Maintain aims for.
const maintenanceRecords = 1 << 20

// Maintain merges every partition into one run, joining From with To and
// purging what tree does not retain. Calls must not overlap.
func (b *Backlog) Maintain(ctx context.Context, tree *snapshot.Tree) (err error) {
	options := lsm.MergeOptions{Reduce: Reducer(tree), PartitionRecords: maintenanceRecords}
	for at := new(lsm.Key); at != nil && err == nil; b.reclaim() {
		at, err = b.table.CompactPartition(ctx, *at, options, nil)
	}
	return err
}
