package blockmap

import (
	"cmp"
	"context"
	"iter"
	"math/bits"
	"slices"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// Slots is a set of the blocks of one page.
type Slots [PageBlocks / 64]uint64

// Has reports whether a slot is in the set.
func (s *Slots) Has(slot int) bool { return s[slot/64]&(1<<(slot%64)) != 0 }

// Put adds a slot to the set, or takes it out.
func (s *Slots) Put(slot int, in bool) {
	if s[slot/64] &^= 1 << (slot % 64); in {
		s[slot/64] |= 1 << (slot % 64)
	}
}

// Len returns how many slots are in the set.
func (s *Slots) Len() (n int64) {
	for _, word := range s {
		n += int64(bits.OnesCount64(word))
	}
	return n
}

// Unshared returns the blocks of a page whose entries are in a scope, holes aside.
func (m *Map) Unshared(s Scope, page Page) (Slots, error) {
	return unshared(s, func(a Ancestry, into *sources) error {
		return m.consistently(func(v *lsm.View) error { return into.load(v, a, page, s.After) }, func() {
			into.overlay(m.frozen, a, page, s.After)
			into.overlay(m.active, a, page, s.After)
		})
	})
}

// CountUnshared returns how many entries are in a scope, holes aside. Its cost follows how
// much the version differs from a relative. Writes meanwhile may or may not be counted.
func (m *Map) CountUnshared(ctx context.Context, s Scope) (int64, error) {
	return countSlots(ctx, m.pagesIn(windowsOf(s), 0, EndPage), func(page Page) (Slots, error) { return m.Unshared(s, page) })
}

// CountUnsharedIn is Map.CountUnshared for the map as some runs have it.
func CountUnsharedIn(ctx context.Context, v *lsm.View, s Scope) (int64, error) {
	return countSlots(ctx, pagesIn(windowsOf(s), 0, EndPage, lookIn(v)), func(page Page) (Slots, error) {
		return unshared(s, func(a Ancestry, into *sources) error { return into.load(v, a, page, s.After) })
	})
}

func countSlots(ctx context.Context, pages iter.Seq2[Page, error], slotsOf func(Page) (Slots, error)) (n int64, _ error) {
	for page, err := range pages {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return 0, err
		}
		slots, err := slotsOf(page)
		if err != nil {
			return 0, err
		}
		n += slots.Len()
	}
	return n, nil
}

// windowsOf returns windows that have an entry in every page in which a scope has one.
func windowsOf(s Scope) []window {
	var other Ancestry
	if len(s.Others) > 0 {
		other = s.Others[0].Ancestry
	}
	own := notIn(other, s.Of)
	for i := range own {
		own[i].after, own[i].upTo, own[i].holes = max(own[i].after, s.After), min(own[i].upTo, s.UpTo), false
	}
	return append(slices.DeleteFunc(own, func(w window) bool { return w.upTo <= w.after }), notIn(s.Of, other)...)
}

func unshared(s Scope, read func(Ancestry, *sources) error) (slots Slots, err error) {
	var mine, theirs sources
	if err := read(s.Of, &mine); err != nil {
		return slots, err
	}
	for slot, e := range &mine {
		slots.Put(slot, e.stored && e.from <= s.UpTo)
	}
	for i := 0; i < len(s.Others) && slots != (Slots{}); i++ {
		if err := read(s.Others[i].Ancestry, &theirs); err != nil {
			return slots, err
		}
		for slot, e := range &theirs {
			if e == mine[slot] && e.from <= s.Others[i].Fork {
				slots.Put(slot, false)
			}
		}
	}
	return slots, nil
}

// source says when the entry was made from which a version has a block. Two versions have the
// same entry if that is the same, and no later than their fork. Its line does not tell, since a
// fold may change that at any time.
type source struct {
	from   snapshot.CP
	stored bool // it is no hole
}

// sources has those of a page that were made after some point.
type sources [PageBlocks]source

// offer keeps the later entry. A line's entries are later than those that it inherits.
func (s *sources) offer(slot int, from snapshot.CP, ref block.Ref) {
	if from > s[slot].from {
		s[slot] = source{from, !ref.IsHole()}
	}
}

func (s *sources) load(v *lsm.View, a Ancestry, page Page, after snapshot.CP) error {
	*s = sources{}
	for i := 0; i < len(a) && a[i].CP > after; i++ {
		c := scan(v, a[i].Line, page, page+1).Stamped(lsm.Stamps{Least: uint64(after) + 1, Greatest: uint64(a[i].CP)})
		for c.Next() {
			if e := entryOf(&c.Record); after < e.From && e.From <= a[i].CP {
				s.offer(int(e.Offset%PageBlocks), e.From, e.Ref)
			}
		}
		if err := c.Close(); err != nil {
			return err
		}
	}
	return nil
}

// overlay adds the entries that a write store's changes will come to.
func (s *sources) overlay(store *writeStore, a Ancestry, page Page, after snapshot.CP) {
	for _, v := range a {
		changes := store.changes[pageKey{v.Line, page}]
		if len(changes) == 0 {
			continue
		}
		var net [PageBlocks]change // of the latest consistency point so far
		end := func(c change) {
			if c.ref != c.old && after < c.from && c.from <= v.CP {
				s.offer(int(c.slot), c.from, c.ref)
			}
		}
		for _, c := range changes {
			if n := &net[c.slot]; n.from == c.from {
				n.ref = c.ref
			} else {
				end(*n)
				*n = c
			}
		}
		for _, c := range &net {
			end(c)
		}
	}
}
