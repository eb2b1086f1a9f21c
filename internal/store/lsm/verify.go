package lsm

import (
	"cmp"
	"context"
	"iter"

	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/redundancy"
)

// Damage is a page that failed verification.
type Damage struct {
	Err error
	// Lost is false if a merge can mend it, from the other copy or because
	// the page is part of a footer.
	Lost bool
}

// examine reads every copy of a run until ctx ends. It goes through each stretch that has
// a fault page by page, with some effort, and yields how that went.
func (r *run) examine(ctx context.Context, effort redundancy.Effort) iter.Seq2[int, redundancy.Outcome] {
	return func(yield func(int, redundancy.Outcome) bool) {
		buf := make([]byte, min(maxReadPages, r.totalPages())*pageBytes)
		for first := 0; first < r.totalPages() && ctx.Err() == nil; first += maxReadPages {
			pages := min(maxReadPages, r.totalPages()-first)
			if o := r.readVerified(buf[:pages*pageBytes], first, redundancy.Glance); o.Lost == nil && o.Weak == nil {
				continue
			}
			for n := first; n < first+pages; n++ {
				if !yield(n, r.readVerified(buf[:pageBytes], n, effort)) {
					return
				}
			}
		}
	}
}

// Verify reads every copy of every page, until ctx ends, and reports the worst of each run.
func (v *View) Verify(ctx context.Context) (found []Damage) {
	for _, r := range v.runs {
		var worst Damage
		for n, o := range r.examine(ctx, redundancy.Inspect) {
			if err := cmp.Or(o.Lost, o.Weak); err != nil {
				if worst = (Damage{v.schema.named(r.damaged(n, err)), o.Lost != nil && n < r.pages}); worst.Lost {
					break
				}
			}
		}
		if worst.Err != nil {
			found = append(found, worst)
		}
	}
	return found
}

// Mend writes again every bad copy of a page that has a good one, until ctx ends.
func (v *View) Mend(ctx context.Context) {
	for _, r := range v.runs {
		for range r.examine(ctx, redundancy.Mend) { // Verify reports what is lost
		}
	}
}

// CanRead reports whether each run that doubted accepts has a right copy of every data page.
func (v *View) CanRead(doubted func(*blob.Blob) bool) bool {
	for _, r := range v.runs {
		if !doubted(r.blob) {
			continue
		}
		for n, o := range r.examine(context.Background(), redundancy.UntilGood) {
			if o.Lost != nil && n < r.pages {
				return false
			}
		}
	}
	return true
}
