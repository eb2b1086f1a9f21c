package media

import (
	"testing"
	"time"
)

func TestEarlySyncsAreKeptOnlyWhereTheyPay(t *testing.T) {
	const checkpointBytes = 256 << 20
	for name, c := range map[string]struct {
		fixed, perMiB time.Duration
		cacheMiB      int64
		least, most   int // syncs for 1 GiB
	}{
		"a virtual disk that its host caches": {300 * time.Microsecond, 700 * time.Microsecond, 1024, 90, 128},
		"a solid-state disk":                  {5 * time.Millisecond, 0, 0, 4, 4},
		"a rotating disk":                     {25 * time.Millisecond, 6 * time.Millisecond, 32, 4, 20},
	} {
		var cost syncCost
		syncs := 0
		for written, unsynced := int64(1<<20), int64(1<<20); written <= 1<<30; written, unsynced = written+1<<20, unsynced+1<<20 {
			if written%checkpointBytes == 0 || cost.earlyPays.Load() && unsynced >= earlyBytes {
				cost.note(unsynced, c.fixed+c.perMiB*time.Duration(min(unsynced>>20, c.cacheMiB)))
				syncs, unsynced = syncs+1, 0
			}
		}
		if syncs < c.least || syncs > c.most {
			t.Errorf("%s had %d syncs, want %d to %d", name, syncs, c.least, c.most)
		}
	}
}
