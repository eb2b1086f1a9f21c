package main

import (
	"errors"
	"strings"
	"testing"

	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

func TestAttachGivesAdvice(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "home", "--size", "1M")
	r.fails(exitFailed, `did you mean "home"`, "attach", "hmoe")
	if routes := otherRoutes(r.uri("home@s"), true); !strings.Contains(routes, "nbdfuse --readonly mnt/disk '"+r.uri("home@s")+"'") {
		t.Errorf("the other routes are %q", routes)
	}
}

func TestAttachNeverHidesTheEndOfAVolume(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "odd", "--size", "1049088")
	r.ok("snapshot", "create", "odd@s")
	r.serve()
	for _, sector := range []string{"1K", "2K", "4K"} {
		r.fails(exitFailed, "would hide the last 512 B", "attach", "odd", "--block-size", sector)
	}
	r.fails(exitFailed, "volume resize odd --size 1052672", "attach", "odd", "--block-size", "4K")
	r.fails(exitFailed, "would hide", "attach", "odd@s", "--block-size", "4K")
}

func TestThePrintedQEMULineWorksAndReconnects(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "home", "--size", "1M")
	r.serve()
	_, line, _ := strings.Cut(otherRoutes(r.uri("home"), false), "as a VM's disk: ")
	r.contains(line, "reconnect-delay=120")
	r.contains(r.tool("sh", "-c", `printf 'info block\nquit\n' | `+line+" -S -nodefaults -display none -monitor stdio"), "home", "(raw)")
}

func TestTheBootListFollowsItsVolumes(t *testing.T) {
	bothWays(t, func(r *rig) {
		client := &control.Client{Dir: pooldir.Dir(r.dir)}
		for _, export := range []string{"a", "a@s", "ab", "gone", "plain"} {
			if !strings.Contains(export, "@") {
				r.ok("volume", "create", export, "--size", "1M")
			}
			_, err := control.AddAtBoot.Call(r.Context(), client, pooldir.BootEntry{Export: export, BlockBytes: 512}, nil)
			must(r, errors.Join(err, client.Release()))
		}
		r.ok("volume", "rename", "a", "b")
		r.ok("volume", "delete", "gone")
		r.contains(r.ok("detach", "plain", "--at-boot"), "no longer attached at boot")
		r.fails(exitFailed, "not attached", "detach", "plain", "--at-boot")
		entries, err := client.Dir.BootEntries()
		must(r, err)
		var exports []string
		for _, entry := range entries {
			exports = append(exports, entry.Export)
		}
		if got := strings.Join(exports, " "); got != "b b@s ab" {
			r.Errorf("the list is %q", got)
		}
	})
}

func TestAttachAllWithNothingListedNeedsNoDriver(t *testing.T) {
	r := newPool(t)
	if got := r.ok(afterStartArgument, "--metrics", "9809", "--pool", r.dir); got != "" {
		t.Errorf("it printed %q", got)
	}
	r.fails(exitUsage, "is missing", "attach")
	r.fails(exitUsage, "no volume", "attach", "--all", "vm")
	r.fails(exitUsage, "--max-pause", "attach", "vm", "--max-pause", "0")
}

func TestAnEditedListOfVolumesAtBoot(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "vm", "--size", "1M")
	for entry, phrase := range map[string]string{
		`{"export": "vm"}`:                      "not being served",
		`{"export": "vm", "block_bytes": -512}`: "block_bytes is -512",
		`{"export": "vm", "max_pause_ns": 120}`: "max_pause_ns is 120",
	} {
		r.file("pool/at-boot.json", []byte("["+entry+"]"))
		r.fails(exitFailed, phrase, "attach", "--all")
	}
}
