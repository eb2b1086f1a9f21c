package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

// through returns a place that leads to the pool by `dedupvol remote` with some flags.
func (r *rig) through(flags string) string {
	return fmt.Sprintf("exec:%s=1 '%s' remote --pool '%s' %s", asProgram, os.Args[0], r.dir, flags)
}

func TestReplicateToADirectoryAndBack(t *testing.T) {
	t.Setenv(asProgram, "1") // a directory is reached by running this very program
	bothWays(t, func(r *rig) {
		backup, restored, data := newPool(r.T), newPool(r.T), noise(1, 2*mib)
		r.put("gold", data)
		r.ok("snapshot", "create", "gold@1")
		r.ok("snapshot", "hold", "gold@1")
		r.ok("snapshot", "clone", "gold@1", "vm")
		r.ok("snapshot", "create", "vm@1")

		r.contains(r.ok("replicate", "--all", "--to", backup.dir, "--dry-run"), "planned", "2.02 MiB would travel")
		backup.hasSnapshots()
		if report := decode[pool.ReplicationReport](r, "replicate", "--all", "--to", backup.dir); report.SentBytes/(100*kib) != 20 || report.ReceivedBytes == 0 {
			r.Errorf("want the 2 MiB to travel once: %+v", report)
		}
		if list := decode[[]pool.VolumeInfo](backup, "volume", "list"); !list[1].Replica || list[1].Origin != "gold@1" {
			r.Errorf("the clone arrived as %+v", list[1])
		}
		backup.fails(exitFailed, "held", "snapshot", "delete", "gold@1")
		r.contains(r.ok("replicate", "gold", "--to", backup.dir, "--verify"), "verified")

		restored.ok("replicate", "vm", "--from", backup.dir, "--prefix", "old-")
		restored.hasSnapshots("old-vm@1")
		restored.holds("old-vm", data)
	})
}

func TestReplicateRefusesWrongUsage(t *testing.T) {
	t.Parallel()
	r := newPool(t)
	for words, phrase := range map[string]string{
		"--all":                         "either --to",
		"--all --to a --from b":         "either --to",
		"--to a":                        "VOLUME is missing",
		"v --all --to a":                "--all takes no volume",
		"v --to nbd://127.0.0.1/v":      "snapshot send",
		"v --to ssh://-oX":              "not of the form",
		"v --to exec:":                  "needs a command",
		"v --to a --rate fast":          "--rate",
		"v --to a --timeout 1ms":        "a second or more",
		"v --to a --prefix a/b":         "--prefix",
		"v@1 --to a":                    "a volume is wanted",
		"--forget --to a --verify":      "--forget takes only",
		"--all --to a --prune --forget": "--forget takes only",
	} {
		if o := r.run(append([]string{"replicate"}, strings.Fields(words)...)...); o.status != exitUsage || !strings.Contains(o.stderr, phrase) {
			t.Errorf("%s: status %d, %q; want wrong usage and %q", words, o.status, o.stderr, phrase)
		}
	}
	r.fails(exitUsage, "allow nothing", "remote", "--append-only", "--read-only")
	r.fails(exitUsage, "--prefix", "remote", "--prefix", "a/b")
	r.fails(exitUsage, "must be pipes or sockets", "remote")
	if record := decode[control.StatusReport](r, "status").Replication; len(record) > 0 {
		t.Errorf("wrong usage was recorded: %+v", record)
	}
}

func TestReplicateSaysWhyAPlaceIsNoGood(t *testing.T) {
	t.Parallel()
	r, backup, none := newPool(t), newPool(t), newRig(t)
	r.put("v", noise(1, 4*kib))
	for place, phrase := range map[string]string{
		none.dir:                       "there is no pool in",
		none.through(""):               "no pool",
		r.through(""):                  "this pool itself",
		"exec:echo Welcome":            "banner",
		"exec:/nonexistent/dedupvol":   "install dedupvol there",
		"exec:echo denied >&2; exit 9": "exit status 9: denied",
		backup.through("--read-only"):  "read-only",
		backup.through(""):             "add --snapshot",
	} {
		if o := r.run("replicate", "v", "--to", place); o.status != exitFailed || !strings.Contains(o.stderr, phrase) {
			t.Errorf("%s: status %d, %q; want a failure and %q", place, o.status, o.stderr, phrase)
		}
	}
	r.fails(exitFailed, "silent", "replicate", "v", "--timeout", "1s", "--to", "exec:read line")
	r.fails(exitFailed, `"w"`, "replicate", "w", "--to", backup.through(""))
	none.fails(exitFailed, "no pool", "replicate", "v", "--from", r.through(""))
	backup.hasSnapshots()
}

func TestARefusedVolumeLetsTheOthersGoOn(t *testing.T) {
	t.Parallel()
	r, backup := newPool(t), newPool(t)
	r.put("free", noise(1, 4*kib))
	r.put("taken", noise(2, 4*kib))
	backup.put("taken", noise(3, 4*kib))
	o := r.run("replicate", "--all", "--snapshot", "--json", "--to", backup.through(""))
	r.expect(o, exitFailed, "another volume called taken")
	if v := parse[pool.ReplicationReport](r, o.stdout).Volumes; len(v) != 2 || v[0].Snapshots != 1 || v[1].Error == "" {
		t.Errorf("%+v", v)
	}
	backup.holds("free", noise(1, 4*kib))
	backup.holds("taken", noise(3, 4*kib))
}

func TestDeletionsTravelOnlyWithPrune(t *testing.T) {
	t.Parallel()
	r, backup := newPool(t), newPool(t)
	push := []string{"replicate", "--all", "--to", backup.through("")}
	r.put("v", noise(1, 4*kib))
	r.put("w", noise(2, 4*kib))
	r.ok("snapshot", "create", "v@1", "w@1")
	r.ok("snapshot", "create", "v@2")
	r.ok(push...)
	r.ok("snapshot", "delete", "v@1")
	r.ok("volume", "delete", "w", "--recursive")
	r.ok(push...)
	r.ok(append(push, "--prune", "--dry-run")...)
	backup.hasSnapshots("v@1", "v@2", "w@1")
	r.contains(r.ok(append(push, "--prune")...), "the source no longer has it")
	backup.hasSnapshots("v@2")
}

func TestStatusRemembersEachPlace(t *testing.T) {
	t.Parallel()
	r, backup := newPool(t), newPool(t)
	place := backup.through("")
	r.put("v", noise(1, 4*kib))
	r.ok("replicate", "v", "--snapshot", "--to", place)
	r.fails(exitFailed, "gone", "replicate", "gone", "--to", place)
	status := decode[control.StatusReport](r, "status")
	if s := status.Replication; len(s) != 1 || s[0].LastSuccess == nil || !s[0].Failing || !strings.Contains(s[0].LastError, "gone") {
		t.Fatalf("%+v", s)
	}
	r.contains(r.ok("status"), "LAST SUCCESS", "Warning: the last replication to")
	r.ok("replicate", "v", "--to", place)
	if status = decode[control.StatusReport](r, "status"); status.Replication[0].Failing || status.Replication[0].LastError == "" {
		t.Errorf("a success must end the failing, and keep the last error: %+v", status.Replication)
	}
	r.ok("replicate", "--forget", "--to", place)
	r.fails(exitFailed, "on record", "replicate", "--forget", "--to", place)
}

func TestPromote(t *testing.T) {
	t.Parallel()
	bothWays(t, func(backup *rig) {
		r, data := newPool(backup.T), noise(1, 64*kib)
		r.put("v", data)
		r.put("w", data)
		r.ok("snapshot", "create", "--all", "@1")
		r.ok("replicate", "--all", "--to", backup.through(""))
		for _, change := range []string{"snapshot create v@2", "snapshot rollback v@1", "volume resize v --size 1M"} {
			backup.fails(exitFailed, "dedupvol volume promote v", strings.Fields(change)...)
		}
		o := backup.run("volume", "promote", "v", "missing", "v", "w")
		backup.expect(o, exitFailed, `"missing"`)
		backup.contains(o.stdout, "promoted v", "promoted w")
		backup.fails(exitFailed, "not a replica", "volume", "promote", "v")
		backup.holds("v", data)
		backup.ok("snapshot", "create", "v@2")
	})
}

func TestAnInterruptedReplicationEndsBothSides(t *testing.T) {
	t.Parallel()
	r, backup, data := newPool(t), newPool(t), noise(1, mib)
	r.put("v", data)
	r.ok("snapshot", "create", "v@1")
	backup.serve()
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan outcome)
	go func() { ended <- r.runWith(ctx, nil, "replicate", "v", "--rate", "4K", "--to", backup.through("")) }()
	for len(decode[control.StatusReport](backup, "status").Jobs) == 0 {
		select {
		case o := <-ended:
			t.Fatalf("it ended by itself: %+v", o)
		case <-time.After(10 * time.Millisecond):
		}
	}
	if cancel(); (<-ended).status == exitDone {
		t.Fatal("it reported success")
	}
	backup.hasSnapshots()
	r.ok("replicate", "v", "--to", backup.through(""))
	backup.holds("v", data)
}

// Without servers, each run locks both pools.
func TestRunsInOppositeDirectionsTakeTurns(t *testing.T) {
	t.Parallel()
	a, b := newPool(t), newPool(t)
	a.put("a", noise(1, 4*kib))
	b.put("b", noise(2, 4*kib))
	for range 3 {
		outcomes := make(chan outcome)
		go func() { outcomes <- a.run("replicate", "a", "--snapshot", "--timeout", "1m", "--to", b.through("")) }()
		go func() { outcomes <- b.run("replicate", "b", "--snapshot", "--timeout", "1m", "--to", a.through("")) }()
		for _, o := range []outcome{<-outcomes, <-outcomes} {
			a.expect(o, exitDone, "")
		}
	}
	a.holds("b", noise(2, 4*kib))
	b.holds("a", noise(1, 4*kib))
}

func TestReplicateTakesSeveralVolumes(t *testing.T) {
	t.Parallel()
	r, backup := newPool(t), newPool(t)
	for _, name := range []string{"u", "v", "w"} {
		r.put(name, noise(1, 4*kib))
	}
	r.ok("snapshot", "create", "--all", "@1")
	r.ok("replicate", "u", "w", "--to", backup.through(""))
	backup.hasSnapshots("u@1", "w@1")
}

func TestAFailedReplicationGivesItsCauseOnce(t *testing.T) {
	t.Parallel()
	r, backup, none := newPool(t), newPool(t), newRig(t)
	r.put("v", noise(1, 4*kib))
	for _, c := range []struct{ volume, direction, place, cause string }{
		{"v", "--to", backup.through("--read-only"), "sending is not allowed"},
		{"v", "--to", backup.through("--quota 0"), "must be more than 0"},
		{"v", "--to", none.through(""), "there is no pool"},
		{"w", "--to", backup.through(""), `no volume "w"`},
		{"w", "--from", backup.through(""), `no volume "w"`},
	} {
		o := r.run("replicate", c.volume, c.direction, c.place)
		lines := strings.Split(strings.TrimSpace(o.stderr), "\n")
		if strings.Count(o.stderr, c.cause) != 1 || !strings.Contains(lines[len(lines)-1], c.cause) {
			t.Errorf("%+v: want the cause once, in the last line:\n%s", c, o.stderr)
		}
	}
	r.contains(r.run("replicate", "v", "--snapshot", "--to", backup.through("; echo goodbye >&2")).stderr, "the other side says: goodbye")
}
