package lsm

import (
	"context"
	"iter"

	"dedupvol/internal/store/blob"
)

// Damage is a page that failed verification.
type Damage struct {
	Err error
	// Lost is false if a merge can mend it, from the other copy or because
	// the page is part of a footer.
	Lost bool
}

// suspects yields the pages of a run that have no intact copy, or a bad copy on a device
// that is up to date.
func (r *run) suspects(ctx context.Context) iter.Seq[int] {
	return func(yield func(int) bool) {
		buf := make([]byte, min(maxReadPages, r.totalPages())*pageBytes)
		for first := 0; first < r.totalPages() && ctx.Err() == nil; first += maxReadPages {
			pages := min(maxReadPages, r.totalPages()-first)
			var wrong, right [maxReadPages]bool
			for c := range r.blob.Copies() {
				err := r.blob.ReadAt(buf[:pages*pageBytes], int64(first)*pageBytes, c)
				for i := range pages {
					intact := err == nil && pageIntact(buf[i*pageBytes:], r.id, first+i)
					right[i], wrong[i] = right[i] || intact, wrong[i] || !intact && r.blob.Expected(int64(first+i)*pageBytes, c)
				}
			}
			for i := range pages {
				if (wrong[i] || !right[i]) && !yield(first+i) {
					return
				}
			}
		}
	}
}

// Verify reads every copy of every page, until ctx ends, and reports the worst of each run.
func (v *View) Verify(ctx context.Context) (found []Damage) {
	page := make([]byte, pageBytes)
	for _, r := range v.runs {
		var worst Damage
		for n := range r.suspects(ctx) {
			bad := 0
			for c := range r.blob.Copies() {
				if err := r.readCopy(page, n, c); err != nil {
					if bad++; r.blob.Expected(int64(n)*pageBytes, c) || bad == r.blob.Copies() {
						worst.Err = v.schema.named(err)
					}
				}
			}
			if worst.Lost = bad == r.blob.Copies() && n < r.pages; worst.Lost {
				break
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
	page := make([]byte, pageBytes)
	for _, r := range v.runs {
		for n := range r.suspects(ctx) {
			_ = r.recover(page, n, true) // Verify reports what is lost
		}
	}
}

// CanRead reports whether each run that doubted accepts has a right copy of every data page.
func (v *View) CanRead(doubted func(*blob.Blob) bool) bool {
	page := make([]byte, pageBytes)
	for _, r := range v.runs {
		if !doubted(r.blob) {
			continue
		}
		for n := range r.pages {
			if r.recover(page, n, false) != nil {
				return false
			}
		}
	}
	return true
}
