package pool

import (
	"errors"
	"fmt"
	"testing"
)

func TestAScanThatAFoldInterruptsMissesNothing(t *testing.T) {
	const pages, rounds = 20, 7
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", nil)
	for round := range rounds {
		for page := 0; page < pages && round == 3; page++ {
			r.must(r.tryWrite("v", int64(page)*mib, noise(page, 1)))
		}
		r.snapshot("v", fmt.Sprint(round))
		r.must(r.Rollback("v", fmt.Sprint(round)))
	}
	found := 0
	r.must(r.use("v", func(d *Disk) error {
		for _, err := range d.Mapped(0, pages*mib) {
			for round := 0; round < rounds && found == 0; round++ {
				err = errors.Join(err, r.DeleteSnapshot("v", fmt.Sprint(round)))
			}
			r.must(err)
			r.gc()
			found++
		}
		return nil
	}))
	if found != pages {
		t.Errorf("%d extents, want %d", found, pages)
	}
}
