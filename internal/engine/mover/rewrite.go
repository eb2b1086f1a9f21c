package mover

import (
	"cmp"
	"fmt"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// Rewrite is step 4. The frozen write stores have been flushed, and tree is
// the one that was frozen with them.
func (mv *move) Rewrite(tree *snapshot.Tree) error {
	m := mv.mover
	w := rewriter{m.env.Backlog.View(tree), m.env.Backlog.NewRewrite(), m.env.MapTable.NewBatch()}
	defer w.view.Close()
	defer w.backlog.Abandon()
	defer w.entries.Abandon()
	for _, s := range mv.sources {
		if err := w.rewrite(s); err != nil {
			return fmt.Errorf("relocating %s: %w", m.env.Media.Place(s.extent.Start), err)
		}
	}
	changes := []func() error{w.entries.Apply, w.backlog.Apply}
	if mv.last {
		changes = append(changes, mv.index.Apply)
	}
	for _, apply := range changes {
		if err := apply(); err != nil {
			return err
		}
	}
	mv.patchCache()
	return nil
}

// patchCache gives the block map's cached pages the new addresses. It has to look at
// every cached ref, so a bitmap of the moved addresses rules most of them out first.
func (mv *move) patchCache() {
	const bits, granule = 1 << 16, 16
	var sieve [bits / 64]uint64
	bit := func(at allocator.Address) uint64 { return uint64(at>>granule) * 0x9e3779b97f4a7c15 >> 48 }
	for _, s := range mv.sources {
		for _, it := range s.items {
			b := bit(it.from.Address)
			sieve[b/64] |= 1 << (b % 64)
		}
	}
	if sieve == [len(sieve)]uint64{} {
		return
	}
	mv.env.Map.Patch(func(page blockmap.Page, refs *blockmap.Refs) {
		for i := range refs {
			if b := bit(refs[i].Address); sieve[b/64]&(1<<(b%64)) != 0 {
				mv.Forward(page.First()+block.Offset(i), refs[i:i+1])
			}
		}
	})
}

func (w rewriter) rewrite(s *source) error {
	// A range that is to be freed is hidden at no cost per record.
	hide := s.emptied() && s.portion.End.Address == s.extent.End && !s.portion.Empty()
	if hide {
		w.backlog.Hide(s.extent)
	}
	for _, span := range s.spans(s.portion) {
		if !hide {
			if err := w.backlog.DeleteIn(w.view, span); err != nil {
				return err
			}
		}
		if err := w.rewriteRange(s, span); err != nil {
			return err
		}
	}
	return nil
}

type rewriter struct {
	view    *backlog.View
	backlog backlog.Rewrite
	entries *lsm.Batch
}

// rewriteRange works on records, never on their expansion to versions. A block
// that was not copied is one that only zombies retain: its entries become
// holes, which no version can see.
func (w rewriter) rewriteRange(s *source, span backlog.Span) error {
	var current item
	for r, err := range w.view.RecordsIn(span) {
		if err != nil {
			return err
		}
		if r.Address != current.from.Address {
			if it := s.find(r.Address); it != nil {
				current = *it
			} else if err := w.checkDead(r.Address); err != nil {
				return err
			} else {
				current = item{from: block.Ref{Address: r.Address}}
			}
		}
		if r.From != 0 {
			w.entries.Put(blockmap.Entry{Line: r.Line, Offset: r.Offset, From: r.From, Ref: current.to}.Record())
		}
		if !current.to.IsHole() {
			r.Address, r.Length = current.to.Address, current.to.Length
			w.backlog.Put(r)
		}
	}
	return nil
}

// checkDead is the last guard before a block's entries become holes.
func (w rewriter) checkDead(at allocator.Address) error {
	for _, err := range w.view.Owners(allocator.Span(at, 1)) {
		return cmp.Or(err, fmt.Errorf("block %v is live and was not copied", at))
	}
	return nil
}
