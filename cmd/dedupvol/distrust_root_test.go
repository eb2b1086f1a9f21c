//go:build root

// These tests change users: go test -tags root, as root.

package main

import (
	"net"
	"net/url"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/pool"
)

func TestRootFollowsNoLinkInAUsersPool(t *testing.T) {
	r, _ := newUsersPool(t)
	r.ok("volume", "create", "vm", "--size", "1M")
	r.ok("snapshot", "create", "vm@s")
	roots := newPool(t)
	roots.ok("volume", "create", "private", "--size", "1M")
	roots.serve()
	link := func(target, path string) {
		must(t, os.RemoveAll(path))
		must(t, os.Symlink(target, path))
		must(t, os.Lchown(path, nobody, nobody))
	}

	link(filepath.Join(roots.dir, "control.sock"), filepath.Join(r.dir, "control.sock"))
	r.fails(exitFailed, "private", "volume", "delete", "--yes", "private")

	link(roots.dir, r.path("other"))
	r.fails(exitFailed, "name it by that path", "volume", "delete", "--yes", "private", "--pool", r.path("other"))
	roots.contains(roots.ok("volume", "list"), "private")

	must(t, os.Mkdir(roots.path("folder"), 0o700))
	link(roots.path("folder"), filepath.Join(r.dir, "sent"))
	r.fails(exitFailed, "no record of sends can be kept", "snapshot", "send", "vm@s", roots.uri("missing"))
	if made, _ := os.ReadDir(roots.path("folder")); len(made) > 0 {
		t.Errorf("root made %v", made)
	}

	link(filepath.Join(roots.dir, "devices"), filepath.Join(r.dir, "devices"))
	r.fails(exitFailed, "devices is a symbolic link", "status")
}

func TestRootFollowsItsOwnLinkAboveAUsersDirectory(t *testing.T) {
	r := newPool(t)
	must(t, os.Chown(r.root, nobody, nobody))
	top := filepath.Join(t.TempDir(), "home") // as where /home is a link to /var/home
	must(t, os.Symlink(filepath.Dir(r.root), top))
	r.ok("status", "--pool", filepath.Join(top, filepath.Base(r.root), filepath.Base(r.dir)))
}

func TestRootAttachesOnlyThePoolsOwnServer(t *testing.T) {
	r, _ := newUsersPool(t)
	program := r.program("serve", "--json")
	program.Path, program.Dir = r.path("program"), r.root
	program.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	ready, err := program.StdoutPipe()
	must(t, err)
	must(t, program.Start())
	defer func() { _, _ = program.Process.Signal(syscall.SIGTERM), program.Wait() }()
	_, err = ready.Read(make([]byte, 1))
	must(t, err)
	roots := newPool(t)
	roots.serve()

	connect := func(to *rig) error {
		ticket := attach.Ticket{ID: decode[pool.VolumeInfo](to, "volume", "create", "vm", "--size", "1M").ID, Token: "mine"}
		state, err := serverOf(to.dir).Watch(t.Context(), ticket, attach.State{})
		must(t, err)
		ticket.Continuity = state.Continuity
		connection, err := serverOf(r.dir).Connect(t.Context(), ticket, state.Socket)
		if err == nil {
			connection.Socket.Close()
		}
		return err
	}
	must(t, connect(r))
	if connect(roots) == nil {
		t.Error("a user's server could have root attach a volume of root's pool")
	}
}

func TestRootAloneMayPresentADevicesToken(t *testing.T) {
	r := newPool(t)
	must(t, os.Chmod(r.root, 0o711))
	ticket := attach.Ticket{ID: decode[pool.VolumeInfo](r, "volume", "create", "vm", "--size", "1M").ID, Token: "mine"}
	running := r.serve("--socket-mode", "0666", "--listen", "127.0.0.1:0")
	server := serverOf(r.dir)
	state, err := server.Watch(t.Context(), ticket, attach.State{})
	must(t, err)
	ticket.Continuity = state.Continuity
	kernel, err := server.Connect(t.Context(), ticket, state.Socket)
	must(t, err)
	defer kernel.Socket.Close()

	overTCP, err := url.Parse(running.TCPURI)
	must(t, err)
	host, port, err := net.SplitHostPort(overTCP.Host)
	must(t, err)
	r.shell(`opens() { setpriv --reuid 65534 --regid 65534 --clear-groups qemu-img info --image-opts "driver=nbd,$1,export=$2"; }
		for route in server.type=unix,server.path=` + state.Socket + ` server.type=inet,server.host=` + host + `,server.port=` + port + `; do
			opens $route vm || exit 1
			if opens $route '` + ticket.ExportName() + `'; then exit 1; fi
		done`)
	if state, err = server.Watch(t.Context(), ticket, attach.State{}); err != nil || !state.Connected {
		t.Errorf("the kernel's connection was displaced: %+v, %v", state, err)
	}
}
