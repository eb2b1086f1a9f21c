package main

import (
	"bytes"
	"encoding/json"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func TestStatus(t *testing.T) {
	bothWays(t, func(r *rig) {
		r.put("a", noise(1, mib))
		r.put("b", noise(1, mib))
		r.ok("gc")
		keys := decode[map[string]json.RawMessage](r, "status")
		for key, want := range map[string]int{"logical_bytes": 2 * mib, "unique_bytes": mib, "stored_bytes": mib} {
			if string(keys[key]) != strconv.Itoa(want) {
				r.Errorf("%s is %s; want %d", key, keys[key], want)
			}
		}
		r.contains(r.ok("status", "--json"), `"capacity_bytes"`, `"free_bytes"`, `"metadata_bytes"`)
		r.contains(string(keys["devices"]), `"name"`, `"path"`, `"state"`, `"size_bytes"`, `"used_bytes"`)
		r.contains(r.ok("status"), "2 volumes", "saves 1 MiB (2.00x)", "dev2", "[")
	})
}

func TestSnapshotsAreNotDeduplication(t *testing.T) {
	r := newPool(t)
	r.put("vm", noise(1, mib))
	for i := range 20 {
		r.ok("snapshot", "create", "vm@s"+strconv.Itoa(i))
	}
	r.ok("gc")
	r.contains(r.ok("status"), "share 20 MiB", "Deduplication  saves nothing")
	r.contains(r.ok("status", "--json"), `"deduplicated_bytes": 0,`)
	r.contains(r.ok("volume", "list", "--json"), `"exclusive_bytes": 0,`, `"used_bytes": 1048576,`)
	r.contains(strings.Join(strings.Fields(r.ok("volume", "list")), " "), "USED(COMPRESSED)", "vm 1 MiB 1 MiB 0 B 1 MiB ")
}

func TestStatusSaysWhetherAServerRuns(t *testing.T) {
	r := newPool(t)
	r.contains(r.ok("status", "--json"), `"serving": false`, `"uri": ""`, `"clients": []`)
	r.contains(r.ok("status"), "not running")
	s := r.serve("--socket", r.path("elsewhere"))
	if got := decode[poolStatus](r, "status"); !got.Serving || got.URI != s.URI {
		t.Errorf("serving is %t at %q; want %q", got.Serving, got.URI, s.URI)
	}
	r.contains(r.ok("status"), "running at "+s.URI)
}

func TestStatusShowsJobsAndWarnings(t *testing.T) {
	var out strings.Builder
	printStatus(&out, "/p", poolStatus{StatusReport: control.StatusReport{Status: pool.Status{
		ReadOnly: true, Jobs: []pool.Job{{Kind: "scrub", DoneBytes: 1, TotalBytes: 4}}, Warnings: []string{"nearly full"},
		Devices: []pool.DeviceInfo{{Name: "dev1", Path: "/a\x1b[2J"}},
	}}})
	newRig(t).contains(out.String(), "READ-ONLY", "scrub\t[#####---------------]  25%", "Warning: nearly full", `"/a\x1b[2J"`, "dedupvol gc")
}

func TestOutputIsTheSameWithAndWithoutAServer(t *testing.T) {
	r := newPool(t)
	r.put("vm", noise(1, mib))
	r.ok("snapshot", "create", "vm@s")
	r.ok("gc")
	transcript := func() (outcomes []outcome) {
		for _, line := range []string{
			"volume list", "snapshot list", "snapshot list --json", "owners dev1", "owners dev2 --json", "snapshot diff vm@s vm",
			"migrate status --json", "volume delete vm", "volume delete vn", "snapshot create vm@s", "device reopen dev9",
		} {
			outcomes = append(outcomes, r.run(strings.Fields(line)...))
		}
		return outcomes
	}
	offline := transcript()
	r.serve()
	if online := transcript(); !slices.Equal(offline, online) {
		t.Errorf("offline:\n%v\nserved:\n%v", offline, online)
	}
}

func TestDamageIsExitStatusThree(t *testing.T) {
	bothWays(t, func(r *rig) {
		data := noise(1, mib)
		r.put("vm", data)
		r.contains(r.ok("scrub", "--rate", "1G"), "256 blocks", "0 bad")
		for _, path := range []string{r.path("a"), r.path("b")} {
			if at := bytes.Index(r.read(path), data[8*kib+100:][:32]); at >= 0 {
				f, err := os.OpenFile(path, os.O_WRONLY, 0)
				must(r, err)
				_, err = f.WriteAt([]byte("damage"), int64(at))
				must(r, err)
				must(r, f.Close())
			}
		}
		o := r.run("scrub", "--json")
		r.expect(o, exitDamage, "1 damaged block")
		if damage := parse[pool.ScrubReport](r, o.stdout).Damage; len(damage) != 1 || damage[0].Volume != "vm" || damage[0].Offset != 8*kib {
			r.Errorf("the damage is %+v", damage)
		}
		r.fails(exitDamage, "reading vm", "volume", "export", "vm", r.path("out"))
		r.absent(r.path("out"))
		r.put("backup", data)
		r.ok("scrub")
		r.holds("vm", data)
	})
}
