package main

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"testing"

	"dedupvol/nbdserver"
)

// fileExport serves a file and takes no lock on it, as nbdkit does.
type fileExport struct{ *os.File }

func (e fileExport) List() ([]string, error)               { return nil, nil }
func (e fileExport) Open(string) (nbdserver.Export, error) { return e, nil }
func (e fileExport) Size() (int64, error)                  { return e.Seek(0, io.SeekEnd) }
func (e fileExport) Close() error                          { return nil }

// exportFile returns the URI under which a file of the rig is served.
func (r *rig) exportFile(name string) string {
	f, err := os.OpenFile(r.path(name), os.O_RDWR, 0)
	must(r, err)
	listener, err := net.Listen("unix", r.path(name+".sock"))
	must(r, err)
	server := nbdserver.New(fileExport{f}, nbdserver.Options{})
	go func() { _ = server.Serve(listener, nil) }()
	r.Cleanup(func() {
		_ = server.Shutdown(context.Background())
		f.Close()
	})
	return "nbd+unix:///?socket=" + r.path(name+".sock")
}

func TestSendSparesItsOwnDevice(t *testing.T) {
	bothWays(t, func(r *rig) {
		data := noise(1, 2*mib)
		r.put("v", data)
		r.ok("snapshot", "create", "v@s")
		uri := r.exportFile("a")
		r.fails(exitFailed, "device dev1 of dedupvol pool", "snapshot", "send", "v@s", uri)
		r.fails(exitFailed, "in use", "snapshot", "send", "v@s", uri, "--force")
		r.holds("v", data)
	})
}

func TestSendSparesAnotherPool(t *testing.T) {
	r, other := newPool(t), newRig(t)
	other.ok("pool", "create", "--size", "64M", other.path("a"))
	data, device, uri := noise(1, 2*mib), other.read(other.path("a")), other.exportFile("a")
	r.put("v", data)
	r.ok("snapshot", "create", "v@s")
	r.fails(exitFailed, "--force", "snapshot", "send", "v@s", uri)
	if !bytes.Equal(other.read(other.path("a")), device) {
		t.Fatal("a send that was refused changed the device")
	}

	// A volume may itself hold a pool's device, and so may its backup.
	r.put("nested", device)
	r.ok("snapshot", "create", "nested@s")
	r.ok("snapshot", "send", "nested@s", uri)

	server := other.serve()
	r.fails(exitFailed, "in use", "snapshot", "send", "v@s", uri, "--force")
	server.stop()
	r.ok("snapshot", "send", "v@s", uri, "--force")
	r.ok("snapshot", "send", "v@s", uri, "--verify")
}

func TestSendSparesTheLiveVolumesOfItsPool(t *testing.T) {
	r := newPool(t)
	r.serve()
	old, now := noise(1, mib), noise(2, mib)
	r.put("v", old)
	r.ok("snapshot", "create", "v@s")
	client := r.dial("v")
	must(t, client.WriteAt(now, 0))
	must(t, client.Close())
	for _, export := range []string{"", "v"} { // the first is the URI that status shows
		r.fails(exitFailed, "`dedupvol snapshot rollback v@s`", "snapshot", "send", "v@s", r.uri(export))
	}
	r.holds("v", now)

	r.put("w", now)
	client = r.dial("w")
	r.fails(exitFailed, "in use", "snapshot", "send", "v@s", r.uri("w"))
	r.holds("w", now)
	must(t, client.Close())
	r.ok("snapshot", "send", "v@s", r.uri("w"))
	r.holds("w", old)
	r.ok("snapshot", "send", "v@s", r.uri("v"), "--force")
	r.holds("v", old)
}

func TestAFullSendThatFailsToVerifyBlamesTheTarget(t *testing.T) {
	h := newHistory(t)
	h.target.with(func() {
		h.target.intercept = func(p []byte, _ int64) error {
			p[0] ^= 1
			return nil
		}
	})
	h.expect(h.send("", "s1", "--verify"), exitFailed, "does not keep what is written")
}
