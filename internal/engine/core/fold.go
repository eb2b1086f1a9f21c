package core

import (
	"cmp"
	"slices"

	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

const (
	// leastFoldedLines keeps a line from being copied again after every rollback.
	leastFoldedLines = 4
	// maxFoldedEntries bounds the checkpoint that does a fold.
	maxFoldedEntries = 128 << 10
	// foldedEntryBytes is the most that folding an entry adds to the runs.
	foldedEntryBytes = 128
)

// Fold shortens the chains of lines that rollbacks and deleted clones leave, so
// that no read or query has to go through them. The line that inherits through
// a chain gets its entries. A line with very many stays where it is.
func (c *Core) Fold(job *jobs.Job) error {
	if c.stores.Inspecting() {
		return nil
	}
	least := cmp.Or(c.stores.Options.FoldedLines, leastFoldedLines)
	var chains [][]snapshot.Line
	c.WithCatalog(func(k *catalog.Catalog) { chains = k.Tree.Chains(least) })
	for _, chain := range chains {
		for len(chain) > least {
			n, err := c.foldable(chain[1:])
			if err == nil && n >= least {
				err = c.fold(job, chain[0], chain[1:1+n])
			}
			if err = cmp.Or(err, job.Err()); err != nil {
				return err
			}
			chain = chain[1+n:]
		}
	}
	return nil
}

// foldable returns how many of the first lines can be folded at once.
func (c *Core) foldable(lines []snapshot.Line) (int, error) {
	if err := c.CatchUp(); err != nil {
		return 0, err
	}
	view := c.stores.MapTable.View()
	defer view.Release()
	left := int(min(maxFoldedEntries, c.stores.Accounts.MetadataRoom()/foldedEntryBytes))
	for i, line := range lines {
		n, err := blockmap.Count(view, line, left)
		if left -= n; left <= 0 || err != nil {
			return i, err
		}
	}
	return len(lines), nil
}

func (c *Core) fold(job *jobs.Job, heir snapshot.Line, links []snapshot.Line) (err error) {
	amend := func(f *frozen) error {
		origin, _ := f.Tree.Origin(heir)
		origins := f.Tree.Ancestry(origin)
		isLink := func(v snapshot.Version, line snapshot.Line) bool { return v.Line == line }
		if len(origins) <= len(links) || !slices.EqualFunc(origins[:len(links)], links, isLink) {
			return nil // it was deleted or folded meanwhile
		}
		view, records, entries := c.stores.Backlog.View(f.Tree), c.stores.Backlog.NewRewrite(), c.stores.MapTable.NewBatch()
		defer view.Close()
		defer records.Abandon()
		defer entries.Abandon()
		runs := c.stores.MapTable.View()
		defer runs.Release()
		for legacy, readErr := range blockmap.Legacies(runs, heir, origins, len(links)) {
			if err = cmp.Or(readErr, job.Err()); err == nil {
				err = inherit(legacy, f.Tree, view, records, entries)
			}
			if err != nil {
				return nil // nothing has changed, so the checkpoint goes on
			}
		}
		if err := entries.Apply(); err != nil {
			return err
		}
		if err := records.Apply(); err != nil {
			return err
		}
		c.stores.Map.Folded()
		f.Tree = f.Tree.Copy()
		f.Tree.Bypass(heir, len(links))
		c.stores.Tree.Store(f.Tree)
		c.writers.Lock()
		defer c.writers.Unlock()
		c.WithCatalog(func(k *catalog.Catalog) { k.Tree.Bypass(heir, len(links)) })
		return nil
	}
	commitErr := c.exclusively(job, func() error { return c.checkpointLocked(checkpointPlan{amend: amend}) })
	return cmp.Or(commitErr, err)
}

// inherit makes an inherited entry the heir's own. Every version of the heir
// then has an entry at that offset, so a disk that is open, and still looks
// through the folded lines, never sees what is left of them.
func inherit(l blockmap.Legacy, tree *snapshot.Tree, view *backlog.View, records backlog.Rewrite, entries *lsm.Batch) error {
	reference := func(ref block.Ref) backlog.Reference {
		return backlog.Reference{Address: ref.Address, Offset: l.Offset, Line: l.Line, Length: ref.Length}
	}
	if !l.Covered.IsHole() {
		records.Put(backlog.Record{Reference: reference(l.Covered), To: l.From})
	}
	own := backlog.Record{Reference: reference(l.Ref), From: l.From, To: snapshot.Forever}
	if l.Replaced && !l.Ref.IsHole() {
		at := backlog.Position{Address: l.Ref.Address, Offset: l.Offset}
		for r, err := range view.RecordsIn(backlog.Span{Start: at, End: backlog.Position{Address: at.Address, Offset: at.Offset + 1}}) {
			if err != nil {
				return err
			}
			if r.Line == l.Line && r.From == 0 {
				own.To = r.To
				records.DeleteOverride(r)
			}
		}
	}
	if tree.Retains(own.Line, own.From, own.To) {
		if entries.Put(l.Record()); !l.Ref.IsHole() {
			records.Put(own)
		}
	}
	return nil
}
