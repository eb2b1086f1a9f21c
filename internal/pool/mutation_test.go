package pool

import (
	"strings"
	"testing"
)

// syncAllButOne leaves the first device unsynced where all data has another copy,
// so that only the loss of a second device shows it.
const syncAllButOne = `func() (err error) {
	if l.Space.Spread().Least == 1 {
		return l.Media.SyncJournal()
	}
	for id := allocator.DeviceID(2); id < 100; id++ {
		err = cmp.Or(err, l.Media.Use(id, device.Device.Sync))
	}
	return err
}()`

// TestPlantedFaultsAreCaught builds the pool with one line made wrong,
// and wants the simulation to fail and to print its seed.
func TestPlantedFaultsAreCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the package again")
	}
	faults := map[string]plantedFault{
		"a flush does not sync":                    {"../store/segment/queue.go", "err := l.Media.SyncJournal(); err != nil", "err := l.Media.Err(); err != nil"},
		"a checkpoint does not sync":               {"../engine/members/set.go", "return s.media.Sync()", "return nil"},
		"a segment is freed before its checkpoint": {"../engine/space/accounts.go", "a.allocator.Defer(e)", "a.allocator.Free(e)"},
		"a To record is dropped":                   {"../engine/core/write.go", "c.stores.Backlog.Remove(", "func(backlog.Reference, any) {}("},
		"a record is not published":                {"../store/segment/log.go", "l.tail.publish(", "func(_, _, _ int, _ uint64) {}("},
		"two copies lie on one device":             {"../../allocator/spread.go", "return !slices.ContainsFunc(taken, Whole(d).Contains)", "return d == taken[0].Device()"},
		"a flush syncs only one copy":              {"../store/segment/queue.go", "err := l.Media.SyncJournal(); err != nil", "err := " + syncAllButOne + "; err != nil"},
		"a stale copy is trusted":                  {"../engine/stores/absence.go", "s.Segments.VoidSince(id, segment.Age(age))", "_, _ = id, segment.Age(age)"},
		"a replica keeps what a cut run left":      {"../engine/replica/assembly.go", "a.copyBase(from, a.settled)", "a.copyBase(from, from)"},
		"a key id comes from the master key":       {"../store/crypt/keys.go", "k.tuning.draw(id[:])", `if k.tuning.draw(id[:]); spent == nil { copy(id[:], k.derive("id")) }`},
		"a counter wraps under its key":            {"../store/crypt/keys.go", "k.replace(key)", "if key == nil { k.replace(key) } else { key.used.Store(0) }"},
		"an overwrite is charged twice":            {"../engine/space/ledger.go", "if is && !was {", "if is {"},
		"a deleted snapshot is not refunded":       {"../engine/catalog/charge.go", "c.blocks.Add(-r.found)", "c.blocks.Add(0)"},
		"a move misses a late hit":                 {"../engine/mover/move.go", "s.hits[ref.Address] = ref.Length", "_ = s"},
	}
	program := buildWithFaults(t, faults)
	if out, err := simulateWithFault(t, program, "none", "-test.short"); err != nil {
		t.Fatalf("the simulation fails with every fault switched off (%v):\n%s", err, out)
	}
	for name := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			out, err := simulateWithFault(t, program, name)
			if err == nil || !strings.Contains(out, "-crashes=1 -seed=") {
				t.Fatalf("not caught (%v):\n%s", err, out)
			}
			t.Log(strings.SplitN(out, "\n", 3)[1])
		})
	}
}
