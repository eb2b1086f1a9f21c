package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/nbdclient"
)

// startLocked starts a server as a process of its own, and returns once it waits for its key.
func (r *rig) startLocked(flags ...string) (*exec.Cmd, *logBuffer) {
	child, log := r.program(append([]string{"serve", "--log-level", "debug"}, flags...)...), new(logBuffer)
	// Most hosts leave the limit on core dumps at 0, which would hide whether the server sets it.
	child.Path, child.Args = "/bin/sh", append([]string{"sh", "-c", `ulimit -c "$(ulimit -Hc)" && exec "$@"`, "sh"}, child.Args...)
	child.Stderr, child.Dir = log, r.root
	must(r, child.Start())
	r.Cleanup(func() {
		_ = child.Process.Signal(syscall.SIGTERM)
		_ = child.Wait()
	})
	for deadline := time.Now().Add(time.Minute); !strings.Contains(log.String(), "waits for `dedupvol pool unlock`"); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("the server does not wait for its key:\n%s", log)
		}
	}
	return child, log
}

func (r *rig) scrapeAt(address string) string {
	response, err := http.Get("http://" + address + "/metrics")
	must(r, err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	must(r, err)
	return string(page)
}

func TestAServerWaitsLockedUntilItGetsItsKey(t *testing.T) {
	t.Parallel()
	r, key := newEncryptedPool(t)
	data := noise(1, 64*kib)
	r.ok("volume", "import", "v", r.file("image", data), "--key-file", key)
	r.fails(exitFailed, "nothing to unlock", "pool", "unlock", "--key-file", key)
	r.fails(exitFailed, "give its key", "serve", "--run", "true")
	r.fails(exitFailed, "wrong key", "serve", "--key-command", "echo another")

	stopped, log := r.startLocked()
	must(t, stopped.Process.Signal(syscall.SIGTERM))
	if err := stopped.Wait(); err != nil {
		t.Errorf("stopping a locked server: %v\n%s", err, log)
	}

	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, free.Close())
	server, log := r.startLocked("--metrics", free.Addr().String())
	r.failsWith("locked", "status")
	r.fails(exitFailed, "run `dedupvol pool unlock`", "volume", "list", "--key-file", key)
	r.fails(exitFailed, "already served", "serve")
	r.contains(r.scrapeAt(free.Addr().String()), "dedupvol_locked 1", "dedupvol_encrypted 1")
	read := make(chan []byte)
	go func() {
		got := make([]byte, len(data))
		if client, err := nbdclient.Dial(t.Context(), r.uri("v")); err == nil {
			_ = client.ReadAt(got, 0) // the comparison shows a failure
			client.Close()
		}
		read <- got
	}()
	r.file(filepath.Join("pool", "at-boot.json"), []byte("[]"))
	booted := make(chan outcome)
	go func() { booted <- r.run("attach", "--all") }()

	r.fails(exitFailed, "give its key", "pool", "unlock")
	r.fails(exitFailed, "wrong key", "pool", "unlock", "--key-command", "echo a near miss")
	r.contains(r.ok("pool", "unlock", "--key-file", key), "unlocked the pool")
	r.contains(r.ok("volume", "list"), "v")
	r.contains(r.ok("pool", "unlock"), "unlocked already")
	if !bytes.Equal(<-read, data) {
		t.Error("a client that connected meanwhile did not get its data")
	}
	r.expect(<-booted, exitDone, "waiting for `dedupvol pool unlock`")
	r.fails(exitFailed, "after a restart the server would wait", mayRestartArgument, fmt.Sprint(server.Process.Pid))

	r.ok("key", "add", "--new-key-file", r.file("second", []byte("a second passphrase")))
	page := r.scrapeAt(free.Addr().String())
	r.contains(page, "dedupvol_locked 0", "dedupvol_encrypted 1", "dedupvol_key_slots 2")
	seen := log.String() + page + r.ok("pool", "history", "--json") + string(r.directoryContent(pooldir.Dir(r.dir)))
	for _, secret := range []string{passphrase, "a near miss", "a second passphrase"} {
		for _, form := range formsOf([]byte(secret)) {
			if strings.Contains(seen, string(form)) {
				t.Errorf("%q is in the log, the metrics, the history or the pool directory", form)
			}
		}
	}
}

func TestAServerWithAKeyDumpsNoCore(t *testing.T) {
	t.Parallel()
	r, key := newEncryptedPool(t)
	limits := func(p *exec.Cmd) string {
		proc := fmt.Sprint("/proc/", p.Process.Pid)
		_, limit, _ := strings.Cut(string(r.read(proc+"/limits")), "Max core file size")
		return strings.Fields(limit)[1] + " " + strings.TrimSpace(string(r.read(proc+"/coredump_filter")))
	}
	plain, _ := newPool(t).spawn("serve")
	r.env["GOTRACEBACK"] = "crash"
	server, _ := r.startLocked()
	if before, after := limits(plain), limits(server); strings.HasSuffix(before, " 00000000") || after != "1 00000000" && after != "0 00000000" {
		t.Errorf("the hard limit and the filter are %s for a plain pool, and %s for a locked one", before, after)
	}
	must(t, plain.Process.Signal(syscall.SIGTERM))
	must(t, plain.Wait())
	r.ok("pool", "unlock", "--key-file", key)
	must(t, server.Process.Signal(syscall.SIGABRT))
	_ = server.Wait() // its status is what counts
	if status := server.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGABRT || status.CoreDump() {
		t.Errorf("the server ended with %v", server.ProcessState)
	}
	r.ok("pool", "destroy", "--yes") // and with it the tail
	r.absent(filepath.Join(r.dir, "encrypted"))
}
