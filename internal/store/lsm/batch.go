package lsm

import "slices"

// Batch is a change to a table that readers see all at once or not at all.
// It ends with Apply or Abandon.
type Batch struct {
	table    *Table
	layout   []partition // only their starts matter: runs may be cut there
	builder  *builder
	part     int // of the last record
	inPart   int // how many records that partition has had
	shared   int // how many partitions before it the run in progress has records in
	runs     []*run
	unsorted []Record
	hide     []hiddenRange
	replace  bool
	err      error
}

// spillRecords bounds the memory of Batch.Put: 64 bytes each.
const spillRecords = 64 << 10

// Scattered changes give each partition of a large table only a few records, and a run for
// each would cost a page, a write and an entry in the manifest. So neighbours share a run.
const (
	// A run goes on into the next partition if this one had fewer than sharingRecords.
	sharingRecords = 1024
	// maxSharers bounds the space that one partition can keep from being freed.
	maxSharers = 32
	// maxSharedRecords is the most that a shared run has of one partition. Merges take the
	// shares to be equal, and this bounds their error.
	maxSharedRecords = 4 * sharingRecords
)

// NewBatch begins a change.
func (t *Table) NewBatch() *Batch {
	t.mu.Lock()
	defer t.mu.Unlock()
	return &Batch{table: t, layout: t.view.partitions, builder: newBuilder(t)}
}

// Add takes a record whose key is no lower than all since the last Barrier.
// Of records with one key, the first counts.
func (b *Batch) Add(r *Record) {
	if b.err != nil || b.builder.run != nil && r.Key.Compare(&b.builder.run.last) == 0 {
		return
	}
	cut := b.shared > 0 && b.inPart == maxSharedRecords
	if next := b.part + 1; next < len(b.layout) && r.Key.Compare(&b.layout[next].start) >= 0 {
		b.part, b.shared = findPartition(b.layout, &r.Key), b.shared+1
		cut = b.builder.run == nil || b.part != next || b.inPart >= sharingRecords || b.shared == maxSharers
		b.inPart = 0
	}
	if b.inPart++; cut {
		b.shared = 0
		if b.runs, b.err = b.builder.finish(b.runs); b.err != nil {
			return
		}
	}
	b.err = b.builder.add(r)
}

// Put takes records in any order. Between two barriers, records with one key
// must be alike, and Put is not mixed with Add.
func (b *Batch) Put(r Record) {
	if b.unsorted = append(b.unsorted, r); len(b.unsorted) == spillRecords {
		b.err = b.Barrier()
	}
}

// Barrier makes the records after it newer than those before it, and returns
// the batch's first error.
func (b *Batch) Barrier() error {
	for _, i := range order(b.unsorted) {
		b.Add(&b.unsorted[i])
	}
	b.unsorted, b.part, b.inPart, b.shared = b.unsorted[:0], 0, 0, 0
	if b.err == nil {
		b.runs, b.err = b.builder.finish(b.runs)
	}
	return b.err
}

// Hide adds to the deletion vector: it hides every record so far, this
// batch's too, whose first key column is in [start, end).
func (b *Batch) Hide(start, end uint64) { b.hide = append(b.hide, hiddenRange{start: start, end: end}) }

// Replace makes the batch the table's whole content. No merge may be running
// when it is applied.
func (b *Batch) Replace() { b.replace = true }

// Abandon drops the batch. It does nothing after Apply.
func (b *Batch) Abandon() {
	if b.builder == nil {
		return
	}
	b.builder.close()
	abandon(b.runs)
	b.builder, b.runs = nil, nil
}

func abandon(runs []*run) {
	for _, r := range runs {
		r.blob.Abandon()
	}
}

// Apply makes the change. It does no I/O if Barrier was the last call.
func (b *Batch) Apply() error {
	defer b.Abandon()
	if err := b.Barrier(); err != nil {
		return b.table.named(err)
	}
	t := b.table
	defer t.fitFilters()
	t.mu.Lock()
	defer t.mu.Unlock()
	next := t.view.edit()
	if b.replace {
		next.partitions, next.hidden = []partition{{}}, nil
		if len(b.runs) > 0 {
			next.partitions = emptied(b.layout)
		}
		clear(t.stuck)
	}
	for _, r := range b.runs {
		r.sequence = next.sequence
		attach(next.partitions, r)
	}
	next.sequence++
	for _, h := range b.hide {
		h.sequence = next.sequence
		next.hidden = next.hidden.with(h)
	}
	b.runs = nil
	t.install(next)
	return nil
}

func emptied(layout []partition) []partition {
	parts := make([]partition, len(layout))
	for i := range parts {
		parts[i].start = layout[i].start
	}
	return parts
}

// attach makes r the newest run of each of the partitions that it overlaps.
func attach(parts []partition, r *run) {
	for i := findPartition(parts, &r.first); i < len(parts) && parts[i].start.Compare(&r.last) <= 0; i++ {
		parts[i].runs = append(slices.Clip(parts[i].runs), r)
	}
}
