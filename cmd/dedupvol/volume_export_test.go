package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"

	"dedupvol/nbdserver"
)

func (r *rig) runInto(stdout *os.File, words ...string) outcome {
	var stderr logBuffer
	status := run(r.Context(), r.process(strings.NewReader(""), stdout, &stderr), words)
	return outcome{status: status, stderr: stderr.String()}
}

func TestExportKnowsStandardOutputByAnyName(t *testing.T) {
	r := newPool(t)
	data := noise(1, 4*kib)
	r.put("v", data)
	from, to, err := os.Pipe()
	must(t, err)
	defer from.Close()
	r.expect(r.runInto(to, "volume", "export", "v", fmt.Sprint("/dev/fd/", to.Fd())), exitDone, "")
	must(t, to.Close())
	got, err := io.ReadAll(from)
	if must(t, err); !bytes.Equal(got, data) {
		t.Errorf("the pipe got %d bytes of an image of %d", len(got), len(data))
	}
}

func TestExportSparesAPoolOnStandardOutput(t *testing.T) {
	r, other := newPool(t), newPool(t)
	r.put("v", noise(1, 4*kib))
	device, err := os.OpenFile(other.path("a"), os.O_WRONLY, 0)
	must(t, err)
	defer device.Close()
	r.expect(r.runInto(device, "volume", "export", "v", "-"), exitFailed, other.path("a")+" is the device dev1")
}

func TestExportMakesNoFileInPlaceOfWhatIsAbsent(t *testing.T) {
	r := newPool(t)
	r.put("v", noise(1, 4*kib))
	r.fails(exitFailed, "there is no device", "volume", "export", "v", "/dev/disk/by-absence/sdb")
	must(t, os.Symlink(r.path("unmounted/v.img"), r.path("link")))
	r.fails(exitFailed, "unmounted/v.img", "volume", "export", "v", r.path("link"))
	if _, err := os.Readlink(r.path("link")); err != nil {
		t.Errorf("the link was replaced: %v", err)
	}
}

func TestExportWarnsOfANameThatIsNotRaw(t *testing.T) {
	r := newPool(t)
	r.put("v", noise(1, 4*kib))
	for name, warns := range map[string]bool{"v.qcow2": true, "v.img.gz": true, "v.VHD": true, "v.img": false, "v-flat.vmdk": false} {
		if o := r.run("volume", "export", "v", r.path(name)); o.status != exitDone || strings.Contains(o.stderr, "is a raw image") != warns {
			t.Errorf("%s: status %d, %s", name, o.status, o.stderr)
		}
	}
}

func TestSalvageTakesNoAbsentStoreForDamage(t *testing.T) {
	r := newRig(t)
	store, err := os.Create(r.path("store"))
	must(t, err)
	defer store.Close()
	must(t, store.Truncate(64*mib))
	listener, err := net.Listen("unix", r.path("store.sock"))
	must(t, err)
	gateway := nbdserver.New(fileExport{store}, nbdserver.Options{})
	go func() { _ = gateway.Serve(listener, nil) }()
	r.ok("pool", "create", "nbd+unix:///?x-timeout=500ms&socket="+r.path("store.sock"))
	r.put("v", noise(1, 2*mib))
	r.spawn("serve")
	must(t, gateway.Shutdown(context.Background()))

	earlier := r.file("image", []byte("an earlier image"))
	r.fails(exitFailed, "unreachable", "volume", "export", "--salvage", "v", earlier)
	if got := r.read(earlier); string(got) != "an earlier image" {
		t.Errorf("the earlier image was replaced by one of %d bytes", len(got))
	}
}

func TestRefusedSalvageSaysWhatIsLeft(t *testing.T) {
	r := newPool(t)
	data := noise(1, 4*mib)
	r.put("v", data)
	r.put("bare", data)
	r.ok("snapshot", "create", "v@old")
	r.ok("snapshot", "create", "v@new")
	server, _ := r.spawn("serve")
	client := r.dial("v")
	must(t, client.WriteAt(noise(2, mib), 0))
	must(t, client.Flush())
	must(t, server.Process.Kill())
	_, _ = server.Wait(), client.Close()

	refusals := 0
	for _, lost := range []string{"a", "b"} {
		must(t, os.Rename(r.path(lost), r.path("gone")))
		degraded := r.serve("--degraded")
		if o := r.run("volume", "export", "v", r.path("image")); strings.Contains(o.stderr, "may lack flushed writes, so only") {
			refusals++
			r.expect(o, exitDamage, "`dedupvol volume export --salvage v@new FILE`")
			r.contains(o.stderr, "v@old")
			r.salvaged("v@new", data)
			r.fails(exitDamage, "--salvage bare FILE", "volume", "export", "bare", r.path("image"))
			r.fails(exitDamage, "older data", "volume", "export", "--salvage", "bare", r.path("image"))
		}
		degraded.stop()
		must(t, os.Rename(r.path("gone"), r.path(lost)))
	}
	if refusals == 0 {
		t.Error("the journal went on in neither device")
	}
}

func TestSalvageSparesADeviceThatItCannotUse(t *testing.T) {
	r := newPool(t)
	r.put("v", noise(1, mib))
	whole := r.read(r.path("a"))
	defer r.file("a", whole)
	unlabelled := bytes.Clone(whole)
	clear(unlabelled[:mib])
	clear(unlabelled[len(whole)-mib:])
	r.fails(exitFailed, "part of the pool", "volume", "export", "--salvage", "v", r.file("a", unlabelled))
}
