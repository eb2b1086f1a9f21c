package integration

import (
	"bufio"
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"
)

func TestRestartUnderReconnectingQEMU(t *testing.T) {
	t.Parallel()
	const writeBytes = 8 * kib
	p := newPool(t, 1, 128*mib)
	p.createVolume("disk", 16*gib)
	qemu, commands, replies := converse(t, exec.Command("qemu-io", "--cache=writeback", "--image-opts",
		"driver=nbd,server.type=unix,export=disk,reconnect-delay=300,server.path="+p.socket()))
	must(t, replies.SetReadDeadline(time.Now().Add(patience)))

	// QEMU writes without a pause and without a flush, for as long as the restarts take.
	var (
		want     []byte
		answered = make(chan struct{})
		stop     = make(chan struct{})
		result   = make(chan error, 1)
	)
	go func() {
		lines := bufio.NewScanner(replies)
		for pattern := byte(1); ; pattern += 7 {
			fmt.Fprintf(commands, "write -P %d %d %d\n", pattern, len(want), writeBytes)
			// Success is two lines: what was written, and how fast.
			if !lines.Scan() || !strings.Contains(lines.Text(), "wrote") || !lines.Scan() {
				result <- fmt.Errorf("qemu-io at %d: %q\n%s", len(want), lines.Text(), qemu.printed())
				return
			}
			want = append(want, bytes.Repeat([]byte{pattern}, int(writeBytes))...)
			select {
			case <-stop:
				result <- nil
				return
			case answered <- struct{}{}:
			default:
			}
		}
	}()
	awaitWrites := func() {
		for range 100 {
			select {
			case <-answered:
			case err := <-result:
				t.Fatal(err)
			}
		}
	}
	for range 3 {
		awaitWrites()
		p.restart()
		awaitWrites()
		p.crashAndRestart()
	}
	awaitWrites()
	close(stop)
	must(t, <-result)

	c := p.dial("disk")
	for offset := 0; offset < len(want); offset += int(mib) {
		c.wantData(int64(offset), want[offset:min(offset+int(mib), len(want))])
	}
}

// QEMU reconnects by name, and cannot tell that the name has come to mean other content.
func TestQEMUResumesOnlyOnWhatItHad(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 64*mib)
	session := func(volume string) (ask func(command string) string) {
		p.createVolume(volume, mib)
		p.run("snapshot", "create", volume+"@empty")
		_, commands, replies := converse(t, exec.Command("qemu-io", "--image-opts",
			"driver=nbd,server.type=unix,reconnect-delay=5,export="+volume+",server.path="+p.socket()))
		must(t, replies.SetReadDeadline(time.Now().Add(patience)))
		lines := bufio.NewScanner(replies)
		ask = func(command string) string {
			fmt.Fprintln(commands, command)
			for lines.Scan() && strings.Contains(lines.Text(), "ops/sec") {
				continue // the rest of the last answer
			}
			return lines.Text()
		}
		wantWords(t, ask("write -P 7 0 4k"), "wrote")
		return ask
	}
	renamed, rolledBack := session("a"), session("rolled")
	p.run("volume", "rename", "a", "b")
	p.createVolume("a", mib)
	p.stop()
	p.run("snapshot", "rollback", "rolled@empty")
	p.serve()
	p.restart() // what the first restart refuses, the next must too

	wantWords(t, renamed("read -P 7 0 4k"), "read 4096/4096")
	wantWords(t, rolledBack("write -P 8 0 4k"), "write failed")
	wantWords(t, p.server.printed(), "refused a QEMU", "rolled back")
	p.wantContent("rolled", make([]byte, mib))
	run(t, "qemu-io", "-f", "raw", "-c", "write 0 4k", p.uri("rolled"))
}

func TestAnUpgradeRestartsOnlyUnderClientsThatResume(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 64*mib)
	p.createVolume("disk", mib)
	mayRestart := func() *process { return launch(t, binary(), "__may-restart", fmt.Sprint(p.server.cmd.Process.Pid)) }
	qemu := launch(t, "qemu-io", "-c", "sleep 300000", "--image-opts", "driver=nbd,server.type=unix,export=disk,reconnect-delay=9,server.path="+p.socket())
	qemu.await("its connection", func() bool { return len(p.status().Clients) == 1 })
	mayRestart().exits(0)
	p.dial("disk")
	mayRestart().fails("python3", "disk")
}
