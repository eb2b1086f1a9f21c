package lsm

import "dedupvol/internal/store/wire"

// Encode writes the view for the manifest, as uvarints:
//
//	sequence
//	run count;       per run: id, sequence, records, data pages, first key, last key, blob, stamps (not in format 1), fields
//	partition count; per partition: first key, run count, indexes of its runs, oldest first
//	hidden count;    per range: start, length, sequence
func (v *View) Encode(w *wire.Writer) {
	wire.Put(w, v.sequence, uint64(len(v.runs)))
	index := make(map[*run]int, len(v.runs))
	for i, r := range v.runs {
		index[r] = i
		wire.Put(w, r.id, r.sequence, uint64(r.records), uint64(r.pages))
		wire.Put(w, r.first[:]...)
		wire.Put(w, r.last[:]...)
		r.blob.Encode(w)
		r.stamps.encode(w)
		w.Fields(r.unknown.Keep)
	}
	wire.Put(w, len(v.partitions))
	for _, p := range v.partitions {
		wire.Put(w, p.start[:]...)
		wire.Put(w, len(p.runs))
		for _, r := range p.runs {
			wire.Put(w, index[r])
		}
	}
	wire.Put(w, len(v.hidden))
	for _, h := range v.hidden {
		wire.Put(w, h.start, h.end-h.start, h.sequence)
	}
}

// Decode fills an empty table with what Encode wrote.
func (t *Table) Decode(r *wire.Reader) error {
	v := &View{schema: &t.schema, sequence: wire.Get[uint64](r)}
	var runs []*run
	for range r.Count() {
		x := &run{
			id: wire.Get[uint64](r), sequence: wire.Get[uint64](r), records: wire.Get[int](r), pages: wire.Get[int](r),
			first: getKey(r), last: getKey(r), blob: t.store.Decode(r, t.schema.Worth), stamps: anyStamp,
		}
		if r.Format >= wire.Format2 {
			x.stamps = getStamps(r)
		}
		if r.Fields(x.unknown.Keep); !r.Require(x.pages > 0 && x.pages <= x.totalPages()) {
			break
		}
		runs = append(runs, x)
	}
	for i := range r.Count() {
		p := partition{start: getKey(r)}
		for range r.Count() {
			if n := wire.Get[int](r); r.Require(n < len(runs)) {
				p.runs = append(p.runs, runs[n])
			}
		}
		if !r.Require(i == 0 && p.start == Key{} || i > 0 && p.start.Compare(&v.partitions[i-1].start) > 0) {
			break
		}
		v.partitions = append(v.partitions, p)
	}
	r.Require(len(v.partitions) > 0)
	var end uint64
	for range r.Count() {
		h := hiddenRange{start: wire.Get[uint64](r)}
		h.end, h.sequence = h.start+wire.Get[uint64](r), wire.Get[uint64](r)
		if !r.Require(end <= h.start && h.start < h.end) {
			break
		}
		v.hidden, end = append(v.hidden, h), h.end
	}
	if err := r.Err(); err != nil {
		return t.named(err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.install(v)
	return nil
}
