package pooldir

import (
	"slices"
	"sync"
	"testing"

	"dedupvol/internal/pool"
)

func TestFilesAreReplacedSideBySide(t *testing.T) {
	lock, path := createdOnFile(t)
	entries := []BootEntry{{Export: "vm", BlockBytes: 512, MaxPause: 1e9}}
	w := witness{lock}
	var writers sync.WaitGroup
	for _, write := range []func() error{
		func() error { return lock.writeList(listName, []string{path}) },
		func() error { return lock.SetBootEntries(entries) },
		func() error { return w.Remember(pool.PoolID{}, pool.RollID{Generation: 3}) },
		func() error { return w.Supersede(pool.PoolID{}, 7) },
	} {
		writers.Go(func() {
			for range 10 {
				if err := write(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	writers.Wait()
	got, err := lock.BootEntries()
	if err != nil || !slices.Equal(got, entries) || !slices.Equal(lock.ListedPaths(), []string{path}) || w.Superseded(pool.PoolID{}) != 7 {
		t.Errorf("at boot %v (%v), listed %q, superseded %d", got, err, lock.ListedPaths(), w.Superseded(pool.PoolID{}))
	}
}
