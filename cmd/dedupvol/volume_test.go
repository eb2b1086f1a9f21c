package main

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/creack/pty"

	"dedupvol/internal/pool"
)

func (r *rig) volumes() string {
	r.Helper()
	var names []string
	for _, v := range decode[[]pool.VolumeInfo](r, "volume", "list") {
		names = append(names, fmt.Sprintf("%s=%d", v.Name, v.SizeBytes))
	}
	return strings.Join(slices.Sorted(slices.Values(names)), " ")
}

func (r *rig) hasVolumes(want string) {
	r.Helper()
	if got := r.volumes(); got != want {
		r.Errorf("the volumes are %q; want %q", got, want)
	}
}

func TestVolumes(t *testing.T) {
	bothWays(t, func(r *rig) {
		if got := r.ok("volume", "list", "--json"); got != "[]\n" {
			r.Errorf("an empty list is %q", got)
		}
		r.ok("volume", "create", "odd", "--size", "1000")
		r.ok("volume", "create", "--size", "1.5 T", "database")
		r.fails(exitFailed, "odd", "volume", "create", "odd", "--size", "1G")
		r.hasVolumes("database=1649267441664 odd=1024")
		r.fails(exitFailed, `did you mean "database"`, "volume", "resize", "databse", "--size", "1G")
		r.fails(exitFailed, "see `dedupvol volume list`", "volume", "delete", "xyz")
		r.ok("volume", "rename", "odd", "even")
		r.ok("volume", "resize", "even", "--size", "1025")
		r.ok("snapshot", "create", "database")
		r.fails(exitFailed, "--recursive", "volume", "delete", "database")
		r.ok("volume", "delete", "database", "--recursive")
		r.hasVolumes("even=1536")
	})
}

func TestOnlyConnectedClientsMakeAVolumeBusy(t *testing.T) {
	r := newPool(t)
	r.serve()
	r.ok("volume", "create", "vm", "--size", "1G")
	r.ok("snapshot", "create", "vm@s")
	client := r.dial("vm")
	r.fails(exitFailed, "client", "volume", "delete", "-r", "vm")
	r.fails(exitFailed, "client", "volume", "resize", "vm", "--size", "1M")
	r.fails(exitFailed, "client", "snapshot", "rollback", "vm@s")
	for range 20 {
		must(t, client.Close())
		r.ok("snapshot", "rollback", "vm@s")
		client = r.dial("vm")
	}
}

func TestCommandsTakeTurnsAroundAServerThatComesAndGoes(t *testing.T) {
	r := newPool(t)
	var commands sync.WaitGroup
	for i := range 6 {
		commands.Go(func() {
			for j := range 4 {
				if o := r.run("volume", "create", fmt.Sprint("v", i, "-", j), "--size", "1M"); o.status != exitDone {
					t.Errorf("got %+v", o)
				}
			}
		})
	}
	for range 4 {
		r.serve().stop()
	}
	commands.Wait()
	if n := len(strings.Fields(r.volumes())); n != 24 {
		t.Errorf("%d volumes were made; want 24", n)
	}
}

func TestDestroyingAsksOnATerminal(t *testing.T) {
	r := newPool(t)
	keyboard, terminal, err := pty.Open()
	must(t, err)
	defer keyboard.Close()
	defer terminal.Close()
	answer := func(answer, line string) outcome {
		_, err := keyboard.WriteString(answer)
		must(t, err)
		return r.runWith(context.Background(), terminal, strings.Fields(line)...)
	}
	data := noise(1, 8*kib)
	r.put("vm", data)
	r.ok("snapshot", "create", "vm@a")
	r.ok("snapshot", "create", "vm@b")
	old := r.file("old", []byte("old"))
	for line, question := range map[string]string{
		"volume delete vm -r":             "Delete the volume vm and its 2 snapshots? [y/N]",
		"volume resize vm --size 4K":      "Shrink vm from 8 KiB to 4 KiB",
		"volume export vm " + old:         "Overwrite " + old,
		"device add --force " + old:       "Overwrite whatever",
		"snapshot delete vm@a":            "Delete the snapshot vm@a?",
		"snapshot rollback vm@a":          "Discard what vm holds",
		"snapshot prune vm --keep-last 1": "Delete 1 of the 2 snapshots",
		"check --repair --accept-loss":    "give up",
	} {
		r.expect(answer("\n", line), exitFailed, question)
	}
	r.holds("vm", data)
	r.holds("vm@a", data)
	if !bytes.Equal(r.read(old), []byte("old")) {
		t.Error("the file was overwritten")
	}
	r.expect(answer("", "volume resize vm --size 16K"), exitDone, "")
	r.expect(answer("", "snapshot delete vm@a --yes"), exitDone, "")
	r.expect(answer("Y\n", "volume delete vm -r"), exitDone, "1 snapshot?")
	r.hasVolumes("")
}

func TestABareSmallSizeDoesNotShrinkAVolume(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "v", "--size", "20G")
	for _, size := range []string{"40", " 40 ", "4096", "1048575"} {
		r.fails(exitUsage, "--yes", "volume", "resize", "v", "--size", size)
	}
	r.hasVolumes("v=21474836480")
	for _, flags := range [][]string{{"1048576"}, {"3K"}, {"2048B"}, {"40", "--yes"}, {"1000"}} {
		r.ok(append([]string{"volume", "resize", "v", "--size"}, flags...)...)
	}
	r.hasVolumes("v=1024")
}
