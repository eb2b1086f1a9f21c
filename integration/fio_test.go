package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

// fioArguments describe four connections that write their own quarters of size at depth 32 and verify them.
func fioArguments(uri string, size int64, flags ...string) []string {
	return append([]string{
		"--name=verify", "--ioengine=nbd", "--uri=" + uri, "--thread", "--numjobs=4", "--iodepth=32",
		fmt.Sprint("--size=", size/4), fmt.Sprint("--offset_increment=", size/4), "--rw=randwrite",
		"--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0", "--end_fsync=1", "--group_reporting",
	}, flags...)
}

func fioVerify(t *testing.T, uri string, size int64, flags ...string) *process {
	t.Helper()
	return launch(t, "fio", fioArguments(uri, size, flags...)...)
}

// A busyVolume is the volume "busy", and the flags with which fio writes it.
type busyVolume struct {
	pool  *pool
	size  int64
	flags []string
	fio   *process
}

func (p *pool) newBusyVolume(size int64, flags ...string) *busyVolume {
	p.t.Helper()
	p.createVolume("busy", size)
	return &busyVolume{pool: p, size: size, flags: flags}
}

// newPacedVolume returns a small busy volume that gets new data and frequent flushes at a low rate.
func (p *pool) newPacedVolume() *busyVolume {
	p.t.Helper()
	return p.newBusyVolume(4*mib, "--bs=16k", "--fsync=16", "--verify_backlog=32", "--rate_iops=100", "--randrepeat=0")
}

const roundMark = "A round has ended."

// amidVerifiedWrites has fio write and verify the whole volume in rounds: one before
// the event, as many as the event lasts, and one after it. No request may fail.
func (b *busyVolume) amidVerifiedWrites(event func()) {
	p := b.pool
	p.t.Helper()
	stop := p.path("stop")
	must(p.t, os.RemoveAll(stop))
	const script = `until [ -e "$0" ]; do fio "$@"; echo ` + roundMark + `; done; fio "$@"`
	b.fio = launch(p.t, "sh", append([]string{"-ec", script, stop}, fioArguments(p.uri("busy"), b.size, b.flags...)...)...)
	b.awaitRound()
	b.fio.await("fio to connect again", func() bool { return len(p.status().Clients) > 0 })
	event()
	writeFile(p.t, stop, nil)
	b.fio.exits(0)
}

// awaitRound waits for the end of the round that fio is in.
func (b *busyVolume) awaitRound() {
	b.pool.t.Helper()
	rounds := func() int { return strings.Count(b.fio.stdout.String(), roundMark) }
	before := rounds()
	b.fio.await("the end of a round", func() bool { return rounds() > before })
}

// loseDevice does harm amid verified writes, which go on until the pool has dropped the device.
func (b *busyVolume) loseDevice(name string, harm func()) {
	b.pool.t.Helper()
	b.amidVerifiedWrites(func() {
		harm()
		for b.pool.device(name).State != "missing" {
			b.awaitRound()
		}
	})
	b.pool.wantWithout(name)
}

// drainUnderFio drains dev1 amid verified writes and short-lived snapshots.
func (p *pool) drainUnderFio() {
	p.t.Helper()
	busy := p.newBusyVolume(16*mib, "--bs=4k", "--verify_backlog=256")
	busy.amidVerifiedWrites(func() {
		drain := p.launch("migrate", "--from", "dev1", "--rate", "24M")
		for round := 0; round == 0 || drain.running(); round++ {
			p.run("snapshot", "create", "busy@passing")
			busy.awaitRound()
			p.run("snapshot", "delete", "busy@passing")
		}
		drain.exits(0)
	})
	p.wantDrained("dev1")
	fioVerify(p.t, p.uri("busy"), busy.size, "--bs=4k", "--verify_only").exits(0)
	p.run("volume", "delete", "busy")
}
