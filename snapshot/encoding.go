package snapshot

import (
	"fmt"

	"dedupvol/internal/store/wire"
)

// MarshalBinary encodes the tree as LEB128 integers:
//
//	now, next line, line count,
//	per line: number, origin line, origin CP, version count, gaps between versions
func (t *Tree) MarshalBinary() ([]byte, error) {
	var w wire.Writer
	wire.Put(&w, uint64(t.now), uint64(t.next), uint64(len(t.lines)))
	for _, id := range t.Lines() {
		l := t.lines[id]
		wire.Put(&w, uint64(id), uint64(l.origin.Line), uint64(l.origin.CP), uint64(len(l.versions)))
		var last CP
		for _, v := range l.versions {
			wire.Put(&w, v-last)
			last = v
		}
	}
	return w.Data, nil
}

// UnmarshalBinary replaces t with what MarshalBinary encoded.
func (t *Tree) UnmarshalBinary(data []byte) error {
	r := wire.NewReader(data)
	read := Tree{now: wire.Get[CP](r), next: wire.Get[Line](r), lines: map[Line]*line{}}
	var previous Line
	for range r.Count() {
		id := wire.Get[Line](r)
		origin := Version{wire.Get[Line](r), wire.Get[CP](r)}
		l := &line{}
		var last CP
		for range r.Count() {
			gap := wire.Get[CP](r)
			r.Require(gap > 0 && gap <= Head-last)
			last += gap
			l.versions = append(l.versions, last)
		}
		if !r.Require(previous < id && id < read.next && (origin.Line == 0 || read.lines[origin.Line] != nil)) {
			break
		}
		read.lines[id], previous = l, id
		if origin.Line != 0 {
			read.setOrigin(id, origin)
		}
	}
	if err := r.Err(); err != nil {
		return fmt.Errorf("snapshot tree: %w", err)
	}
	*t = read
	return nil
}
