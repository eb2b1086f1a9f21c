package mover

import (
	"cmp"
	"fmt"
	"math/bits"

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
	w := rewriter{m.env.Backlog.View(tree), m.env.Backlog.NewRewrite(), m.env.MapTable.NewBatch(), map[blockmap.Page]slots{}}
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
	mv.patchCache(w.offsets)
	return nil
}

// slots has a bit for each block of a page of the block map.
type slots [blockmap.PageBlocks / 64]uint64

// patchCache gives the block map's cached pages the new addresses. Only the offsets of the
// rewritten records can need them, in whatever version.
func (mv *move) patchCache(rewritten map[blockmap.Page]slots) {
	if len(rewritten) == 0 {
		return
	}
	mv.env.Map.Patch(func(page blockmap.Page, refs *blockmap.Refs) {
		for n, word := range rewritten[page] {
			for ; word != 0; word &= word - 1 {
				i := 64*n + bits.TrailingZeros64(word)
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
	offsets map[blockmap.Page]slots // of the entries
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
			page := w.offsets[blockmap.PageOf(r.Offset)]
			page[r.Offset%blockmap.PageBlocks/64] |= 1 << (r.Offset % 64)
			w.offsets[blockmap.PageOf(r.Offset)] = page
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
