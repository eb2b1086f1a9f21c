package lsm

import (
	"slices"
	"sync/atomic"
)

// A table's filters can be held under a cap. A unit's line follows from its hash, so the first
// lines of a filter are a whole filter for the units with the lowest hashes. Each run keeps the
// same share of its lines, so a unit is known to all runs or to none. The devices keep the
// filters whole, and a cap can change at every opening.

// verdict is what a filter says of a unit.
type verdict uint8

const (
	absent  verdict = iota
	unknown         // its line is not kept
	likely
)

func (f *footer) test(hash uint64) verdict {
	line := lineFor(f.lines, hash)
	if line >= linesOf(f.filter) {
		return unknown
	}
	if at := locations(line, hash); f.filter.TestLocations(at[:]) {
		return likely
	}
	return absent
}

const (
	filterLineBytes = filterLineBits / 8
	// wholeShare is the share that keeps every line.
	wholeShare = 1 << 20
)

// filterCap says how much of each filter is kept.
type filterCap struct {
	bytes   int64         // 0 for no cap. Guarded by the table's lock
	dropped atomic.Uint64 // the share of the lines that is not kept
}

// filterBytes returns what the whole filters of some runs take. One that is not loaded is taken
// to have a unit for each record.
func filterBytes(runs []*run) (bytes int64) {
	for _, r := range runs {
		if f := r.footer.Load(); f != nil {
			bytes += int64(f.lines) * filterLineBytes
		} else {
			bytes += int64(linesFor(r.records, bitsPerUnit(r.records))) * filterLineBytes
		}
	}
	return bytes
}

// adjust fits the share to a table's runs. A change of it copies or reads every filter, so it
// leaves some slack, and grows only when it can double.
func (c *filterCap) adjust(runs []*run) {
	if c.bytes == 0 {
		return
	}
	fitting := uint64(wholeShare)
	if needed := filterBytes(runs); needed > c.bytes {
		rounding := int64(len(runs)) * filterLineBytes
		fitting = uint64(float64(max(0, c.bytes-rounding)) / float64(needed) * wholeShare)
	}
	switch kept := wholeShare - c.dropped.Load(); {
	case fitting == wholeShare && (kept == wholeShare || filterBytes(runs) <= c.bytes/8*7):
		c.dropped.Store(0)
	case kept > fitting || kept < fitting/2:
		c.dropped.Store(wholeShare - fitting + fitting/32)
	}
}

// fit cuts a run's filter down to the share. One that has too little is loaded again at its next use.
func (c *filterCap) fit(r *run) {
	f := r.footer.Load()
	if f == nil {
		return
	}
	switch lines := f.lines - f.lines*c.dropped.Load()/wholeShare; {
	case linesOf(f.filter) < lines:
		r.footer.CompareAndSwap(f, nil)
	case linesOf(f.filter) > lines:
		words := slices.Clone(f.filter.BitSet().Words()[:lines*filterLineBits/64])
		cut := &footer{fences: f.fences, filter: filterOf(words), lines: f.lines, allListed: f.allListed}
		cut.groups.Store(f.groups.Load())
		r.footer.CompareAndSwap(f, cut)
	}
}

// CapFilters bounds the memory of the table's filters, which is otherwise a byte or two for each
// unit. Scans still find every record, but read more. The filters must not be loaded yet.
func (t *Table) CapFilters(bytes int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.filters.bytes = bytes
	t.filters.adjust(t.view.runs)
}

// fitFilters follows each change of the runs. It may copy much, so it does not hold the lock.
func (t *Table) fitFilters() {
	t.mu.Lock()
	runs, capped := t.view.runs, t.filters.bytes > 0
	t.mu.Unlock()
	for i := 0; capped && i < len(runs); i++ {
		t.filters.fit(runs[i])
	}
}

// Capped reports whether the filters are cut short.
func (v *View) Capped() bool { return v.filters.dropped.Load() > 0 }
