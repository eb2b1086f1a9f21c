package pool

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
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
		t.Skip("builds the package several times")
	}
	for name, c := range map[string]struct{ file, right, wrong string }{
		"a flush does not sync":                    {"../store/segment/queue.go", "err := l.Media.SyncJournal(); err != nil", "err := l.Media.Err(); err != nil"},
		"a checkpoint does not sync":               {"../engine/members/set.go", "return s.media.Sync()", "return nil"},
		"a segment is freed before its checkpoint": {"../engine/space/accounts.go", "a.allocator.Defer(e)", "a.allocator.Free(e)"},
		"a To record is dropped":                   {"../engine/core/write.go", "c.Backlog.Remove(", "func(backlog.Reference, any) {}("},
		"a record is not published":                {"../store/segment/log.go", "l.tail.publish(", "func(_, _, _ int, _ uint64) {}("},
		"two copies lie on one device":             {"../../allocator/spread.go", "return !slices.ContainsFunc(taken, Whole(d).Contains)", "return d == taken[0].Device()"},
		"a flush syncs only one copy":              {"../store/segment/queue.go", "err := l.Media.SyncJournal(); err != nil", "err := " + syncAllButOne + "; err != nil"},
		"a stale copy is trusted":                  {"../engine/core/absence.go", "c.Segments.VoidSince(id, segment.Age(age))", "_, _ = id, segment.Age(age)"},
		"a move misses a late hit":                 {"../../migrate/move.go", "s.hits[ref.Address] = ref.Length", "_ = s"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			source, err := os.ReadFile(c.file)
			if err != nil || strings.Count(string(source), c.right) != 1 {
				t.Fatalf("%s must have %q once (%v)", c.file, c.right, err)
			}
			dir := t.TempDir()
			mutant, overlay := filepath.Join(dir, "mutant.go"), filepath.Join(dir, "overlay.json")
			replace, _ := json.Marshal(map[string]map[string]string{"Replace": {c.file: mutant}})
			for path, content := range map[string][]byte{mutant: []byte(strings.Replace(string(source), c.right, c.wrong, 1)), overlay: replace} {
				if err := os.WriteFile(path, content, 0o600); err != nil {
					t.Fatal(err)
				}
			}
			out, err := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", overlay, "-run", "^TestSimulation$", ".").CombinedOutput()
			if err == nil || !strings.Contains(string(out), "-crashes=1 -seed=") {
				t.Fatalf("not caught (%v):\n%s", err, out)
			}
			t.Log(strings.SplitN(string(out), "\n", 3)[1])
		})
	}
}
