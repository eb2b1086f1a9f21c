package segment

import (
	"math/bits"

	"dedupvol/allocator"
	"dedupvol/internal/store/wire"
)

// The manifest holds the table as chunks, and as deltas that say what each checkpoint has
// changed. Scattered overwrites touch every chunk, so writing those alone would cost each
// checkpoint the whole table.
//
//	chunk   per Head or Sealed segment: index in the chunk | entry
//	delta   per chunk: first address | count | changes
//	change  segments skipped << 2 + kind | what the kind needs
//
// A change gives values and not differences. So a chunk may be written anew at any checkpoint:
// applying older deltas to it again, in order, does no harm.

type changeKind uint8

const (
	dropped  changeKind = iota // DroppedBytes and Flags follow
	replaced                   // the entry follows
	freed

	changeKindBits = 2

	// These are the usual lengths of a change.
	droppedChangeBytes, replacedChangeBytes = 5, 32
)

// segmentSet has a bit for each segment of a chunk.
type segmentSet [chunkSegments / 64]uint64

func (s *segmentSet) add(i int64)      { s[i/64] |= 1 << (i % 64) }
func (s *segmentSet) has(i int64) bool { return s[i/64]&(1<<(i%64)) != 0 }

func (s *segmentSet) count() (n int) {
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

// stored returns what the manifest holds of a segment.
func (i Info) stored() Info {
	if i.Touches = 0; i.State < Head {
		return Info{}
	}
	return i
}

// noteChange is called when a segment, which was before, may have changed.
func (c *chunk) noteChange(i int64, before Info) {
	before, now := before.stored(), c.info[i].stored()
	if before == now {
		return
	}
	c.changed.add(i)
	if before.DroppedBytes, before.Flags = now.DroppedBytes, now.Flags; before != now {
		c.replaced.add(i)
	}
}

// ChangedBytes estimates what TakeChanges would now add to a delta. It is 0 if that is nothing.
func (t *Table) ChangedBytes(first allocator.Address) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.chunks[first]
	return int64(c.changed.count()*droppedChangeBytes + c.replaced.count()*(replacedChangeBytes-droppedChangeBytes))
}

// TakeChanges adds to a delta how a chunk has changed since the last call, and reports whether
// it has. If whole is not nil, it gets the chunk as of the same instant.
func (t *Table) TakeChanges(first allocator.Address, delta, whole *wire.Writer) (changed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.chunks[first]
	entry := func(w *wire.Writer, i int64) {
		at := first.Add(i * t.segmentBytes)
		(&Entered{at, c.info[i], t.unknown[at]}).Encode(w)
	}
	for i := int64(0); i < chunkSegments && whole != nil; i++ {
		if c.info[i].State >= Head {
			wire.Put(whole, i)
			entry(whole, i)
		}
	}
	if c.changed == (segmentSet{}) {
		return false
	}
	wire.Put(delta, uint64(first), uint64(c.changed.count()))
	for i, next := int64(0), int64(0); i < chunkSegments; i++ {
		if !c.changed.has(i) {
			continue
		}
		switch info, skipped := &c.info[i], (i-next)<<changeKindBits; {
		case info.State < Head:
			wire.Put(delta, skipped+int64(freed))
		case c.replaced.has(i):
			wire.Put(delta, skipped+int64(replaced))
			entry(delta, i)
		default:
			wire.Put(delta, skipped+int64(dropped), int64(info.DroppedBytes), int64(info.Flags))
		}
		next = i + 1
	}
	c.changed, c.replaced = segmentSet{}, segmentSet{}
	return true
}

// DecodeChunk reads a whole chunk.
func (t *Table) DecodeChunk(first allocator.Address, r *wire.Reader) error {
	for r.More() {
		i := wire.Get[int64](r)
		e := Entered{Segment: first.Add(i * t.segmentBytes)}
		if e.Decode(r); r.Require(i < chunkSegments) {
			t.Enter(e)
		}
	}
	t.forgetChanges(first)
	return r.Err()
}

// ApplyDelta reads a delta, and returns the chunks that it names. All chunks must have been
// decoded, and the older deltas applied.
func (t *Table) ApplyDelta(r *wire.Reader) (chunks []allocator.Address, err error) {
	for r.More() {
		first, i := wire.Get[allocator.Address](r), int64(-1)
		if _, index := t.locate(first); !r.Require(index == 0 && first == t.Extent(first).Start && first.Device() != 0) {
			break
		}
		for range r.Count() {
			code := wire.Get[int64](r)
			if i += code>>changeKindBits + 1; !r.Require(i < chunkSegments) {
				break
			}
			t.applyChange(first.Add(i*t.segmentBytes), changeKind(code&(1<<changeKindBits-1)), r)
		}
		t.forgetChanges(first)
		chunks = append(chunks, first)
	}
	return chunks, r.Err()
}

func (t *Table) applyChange(at allocator.Address, kind changeKind, r *wire.Reader) {
	switch kind {
	case dropped:
		bytes, flags := wire.Get[uint32](r), wire.Get[Flags](r)
		t.Update(at, func(i *Info) {
			if i.State != Free { // a chunk that is newer than the delta may lack the segment
				i.DroppedBytes, i.Flags = bytes, flags
			}
		})
	case replaced:
		e := Entered{Segment: at}
		if e.Decode(r); r.Err() == nil {
			t.Enter(e)
		}
	default:
		r.Require(kind == freed)
		t.Set(at, Info{})
	}
}

func (t *Table) forgetChanges(first allocator.Address) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.chunks[first]; c != nil {
		c.changed, c.replaced = segmentSet{}, segmentSet{}
	}
}
