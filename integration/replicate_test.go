package integration

import (
	"fmt"
	"os"
	"os/user"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func wantSnapshots(t *testing.T, got, want []replicated) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("the snapshots are\n%+v; want\n%+v", got, want)
	}
}

func TestReplicationOverSSH(t *testing.T) {
	t.Parallel()
	a, b, restored, metrics := newHost(t, true), newHost(t, true), newHost(t, false), loopbackAddress(t)
	a.restart("--metrics", metrics)
	b.listen()
	place, exports := b.admit(a, "full", ""), a.history(4*mib)
	a.run("snapshot", "hold", "base@1")
	a.run("volume", "resize", "clone", "--size", "5M")
	a.run("snapshot", "create", "clone@grown")
	exports["clone@grown"] = append(slices.Clone(exports["clone"]), make([]byte, mib)...)
	delete(exports, "base")
	delete(exports, "clone")

	const distinct = 5*mib + 2*blockBytes
	wantWire(a.replicate("--all", "--to", place, "--verify"), distinct, distinct)
	wantSnapshots(t, b.snapshots(), a.snapshots())
	b.wantContents(exports)
	wantWire(a.replicate("--all", "--to", place), 0, 0)

	// Clients of both sides carry on, and the replica's keeps the snapshot that it found.
	reader, writer, news := b.dial("base"), a.dial("base"), randomBytes(7, 4*mib)
	wantErrno(t, reader.write(0, news[:blockBytes]), syscall.EPERM)
	must(t, writer.write(0, news))
	push := a.replicate("base", "--snapshot", "--rate", "8M", "--to", place)
	for push.running() {
		must(t, writer.writeFUA(0, news[:blockBytes]))
		reader.wantData(mib, exports["base@2"][mib:][:64*kib])
	}
	wantWire(push, 4*mib, 4*mib)
	reader.wantData(0, exports["base@2"][:mib])
	b.wantContent("base", news)

	// The restore names the user and the pool's directory, which no shell may take apart.
	me, err := user.Current()
	must(t, err)
	odd := b.path("it's a $pool; `really`")
	must(t, os.Symlink(b.dir(), odd))
	from := strings.Replace(b.admit(restored, "restore", ""), "//", "//"+me.Username+"@", 1)
	wantWire(restored.replicate("--all", "--from", from+odd), distinct+4*mib, distinct+4*mib)
	wantSnapshots(t, restored.snapshots(), a.snapshots())
	restored.holds("clone", exports["clone@grown"])
	restored.replicate("--all", "--from", from+b.path("none")).fails("no pool")

	must(t, os.Remove(b.path(".ssh/authorized_keys")))
	a.replicate("--all", "--to", place).fails("Permission denied")
	wantWords(t, a.run("status"), place, "Permission denied")
	page, labels := scrape(t, metrics), fmt.Sprintf(`{direction="to",place=%q} `, place)
	wantWords(t, page, "replication_failing"+labels+"1\n", "last_success_timestamp_seconds"+labels+"1.", "last_error_timestamp_seconds"+labels+"1.")
}

func TestForcedCommands(t *testing.T) {
	t.Parallel()
	web, db, b := newHost(t, false), newHost(t, false), newHost(t, true)
	b.listen()
	appendOnly, own := b.admit(web, "append", "dedupvol remote --prefix web. --append-only"), b.admit(web, "own", "dedupvol remote --prefix web.")
	readOnly := b.admit(web, "read", "dedupvol remote --prefix web. --read-only")
	data, secret := randomBytes(1, mib), randomBytes(2, mib)
	db.put("secret@1", secret)
	db.replicate("--all", "--to", b.admit(db, "db", "dedupvol remote --prefix db.")).exits(0)
	web.put("v@1", data)
	web.run("snapshot", "hold", "v@1")
	// The directory in the place counts for nothing.
	wantWire(web.replicate("--all", "--to", appendOnly+db.dir()), mib, mib)
	before := b.snapshots()

	web.replicate("--all", "--from", appendOnly).fails("append-only")
	web.replicate("--all", "--to", readOnly).fails("read-only")
	for _, name := range []string{"secret", "db.secret"} {
		web.replicate(name, "--from", own).fails("there is no volume", "web.")
	}
	web.run("snapshot", "release", "v@1")
	web.run("volume", "rename", "v", "renamed")
	web.replicate("--all", "--to", appendOnly).exits(0)
	web.run("volume", "delete", "renamed", "--recursive")
	web.replicate("--all", "--prune", "--to", appendOnly).fails("append-only")
	wantSnapshots(t, b.snapshots(), before)
	web.put("v@1", randomBytes(3, mib))
	web.replicate("--all", "--to", appendOnly).exits(0)
	b.wantContent("web.v@1", data)

	// Blocks that only another prefix has must travel, so their fingerprints are no key to them.
	web.put("guess@1", secret)
	wantWire(web.replicate("guess", "--to", own), mib, mib)

	fresh := newHost(t, false)
	fresh.replicate("--all", "--from", b.admit(fresh, "restore", "dedupvol remote --prefix web. --read-only")).exits(0)
	fresh.holds("v@1", data)
	wantCount(t, fresh.run("volume", "list"), "secret", 0)
}

func TestAFloodOfSnapshotsPrunesNoRealOne(t *testing.T) {
	t.Parallel()
	a, b := newHost(t, true), newHost(t, false)
	b.listen()
	place, data := b.admit(a, "append", "dedupvol remote --prefix a. --append-only"), randomBytes(1, 64*kib)
	a.put("v@real", data)
	a.replicate("v", "--to", place).exits(0)
	a.change("v", slices.Clone(data), 0, make([]byte, len(data)))
	for i := range 5 {
		a.run("snapshot", "create", fmt.Sprint("v@false", i))
	}
	a.replicate("v", "--to", place).exits(0)
	b.run("snapshot", "prune", "--all", "--keep-last", "1", "--keep-daily", "1")
	b.holds("a.v@real", data)
}

func TestKilledReplication(t *testing.T) {
	t.Parallel()
	const size = 24 * mib
	for name, c := range map[string]struct {
		pull, served bool
		kill         func(near, far *host, run *process)
	}{
		"the command":           {kill: func(_, _ *host, run *process) { run.signal(syscall.SIGKILL) }},
		"the link":              {kill: func(near, _ *host, _ *process) { near.killWrapped("ssh") }},
		"the remote":            {kill: func(_, far *host, _ *process) { far.killWrapped("dedupvol") }},
		"the receiver's server": {served: true, kill: func(_, far *host, _ *process) { far.crashAndRestart() }},
		"the sender's server":   {pull: true, served: true, kill: func(_, far *host, _ *process) { far.crashAndRestart() }},
		"the pulling command":   {pull: true, kill: func(_, _ *host, run *process) { run.signal(syscall.SIGKILL) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := newHost(t, true), newHost(t, c.served && !c.pull)
			near, far, direction := a, b, "--to"
			if c.pull {
				near, far, direction = b, a, "--from"
			}
			far.listen()
			words := []string{"v", direction, far.admit(near, "key", "")}
			first := append(randomBytes(1, mib), make([]byte, size-mib)...)
			a.put("v@1", first)
			near.replicate(words...).exits(0)
			last, used := slices.Clone(first), diskUsage(t, b.devices...)
			a.change("v", last, 0, randomBytes(2, size))
			a.run("snapshot", "create", "v@2")

			cut := near.replicate(append(words, "--rate", "4M")...)
			cut.await("a part to arrive", func() bool { return diskUsage(t, b.devices...) > used+8*mib })
			c.kill(near, far, cut)
			cut.fails()
			wantSnapshots(t, b.snapshots(), a.snapshots()[:1])
			b.holds("v", first)
			for _, h := range []*host{a, b} {
				a.server.await("the run to end", func() bool { return !strings.Contains(h.run("status"), "\nreplicate ") })
			}

			// The next snapshot's difference from the first leaves out blocks that the cut run has changed.
			a.run("snapshot", "delete", "v@2")
			a.change("v", last, 0, first[:mib])
			a.run("snapshot", "create", "v@3")
			if got := wireBytes(near.replicate(append(words, "--verify")...)); got > size-4*mib {
				t.Errorf("%d bytes travelled, so what had arrived was sent again", got)
			}
			wantSnapshots(t, b.snapshots(), a.snapshots())
			b.holds("v", last)
		})
	}
}

func TestFailingOverAndBackOverSSH(t *testing.T) {
	t.Parallel()
	a, b := newHost(t, true), newHost(t, true)
	b.listen()
	place, data, lost := b.admit(a, "key", "dedupvol remote --prefix a."), randomBytes(1, 2*mib), randomBytes(1, 2*mib)
	a.put("clean@1", data)
	a.put("both@1", data)
	a.replicate("--all", "--to", place).exits(0)
	a.change("both", lost, 0, randomBytes(2, 64*kib)) // after its last backup

	b.run("volume", "promote", "a.clean", "a.both")
	for _, volume := range []string{"a.clean", "a.both"} {
		b.change(volume, data, mib, randomBytes(3, 64*kib))
	}
	// The old side's timer must not undo the failover.
	a.replicate("clean", "--snapshot", "--to", place).fails("both sides have changed")
	b.wantContent("a.clean", data)
	a.run("snapshot", "delete", "clean@"+a.snapshots()[2].Name)

	a.replicate("--all", "--snapshot", "--from", place).fails("both sides have changed", "dedupvol snapshot rollback both@1")
	a.wantContents(map[string][]byte{"clean": data, "both": lost})
	a.run("snapshot", "rollback", "both@1")
	wantWire(a.replicate("both", "--from", place), 0, 64*kib)

	a.run("volume", "promote", "clean", "both")
	a.change("both", data, 0, randomBytes(4, 64*kib))
	wantWire(a.replicate("--all", "--snapshot", "--verify", "--to", place), 64*kib, 64*kib)
	b.wantContent("a.both", data)
	wantErrno(t, b.dial("a.both").write(0, data[:blockBytes]), syscall.EPERM)
}

// TestReplicationRecipe follows docs/replication.md from two empty hosts, and then runs the timer's unit.
func TestReplicationRecipe(t *testing.T) {
	t.Parallel()
	hosts := map[string]*host{"# on web1": emptyHost(t), "# on backup": emptyHost(t)}
	web, backup, data := hosts["# on web1"], hosts["# on backup"], randomBytes(1, 2*mib)
	backup.listen()
	web.trust(backup)
	writeFile(t, web.path("db.img"), data)
	for _, key := range []string{"append.pub", "restore.pub"} {
		must(t, os.Symlink(web.path(".ssh/"+key), backup.path(key)))
	}
	afterwards := map[string]func(){
		"Set up":         func() { backup.holds("web1.db", data) },
		"Test a restore": func() { wantBytes(t, "the restored image", readFile(t, web.path("restored.img")), data) },
		"Fail over": func() {
			backup.serve()
			backup.change("web1.db", data, 0, randomBytes(2, 64*kib))
		},
		"Fail back": func() { web.holds("db", data) },
	}
	sections := readManual(t, "replication.md")
	if len(sections) != len(afterwards) {
		t.Fatalf("%d sections have commands, and %d are tested", len(sections), len(afterwards))
	}
	for _, s := range sections {
		for _, block := range s.blocks {
			where, _, _ := strings.Cut(block, "\n")
			start(t, hosts[where].shell("bash", "-xc", section{blocks: []string{block}}.script())).exits(0)
		}
		afterwards[s.title]()
	}

	runUnit(t, web.pool, "dedupvol-replicate.service", "none", "PATH="+web.searchPath(),
		"DEDUPVOL_REPLICATE_TO=ssh://backup-append", "DEDUPVOL_REPLICATE_OPTIONS=--rate 50M")
	wantCount(t, backup.run("snapshot", "list"), "web1.db@auto-", 1)
	web.run("check")
}
