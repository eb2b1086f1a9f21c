package attach

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// fakeClient does to the fake /sys/block what nbd-client has the kernel do.
const fakeClient = `#!/bin/sh
cd "$(dirname "$0")"
echo "$@" >>calls
if [ "$1" = -d ]; then rm "sys/$(basename "$2")/pid"; else echo $$ >"sys/$(basename "$3")/pid"; fi
`

func fakeHost(t *testing.T) (h Host, write func(name, text string)) {
	root := t.TempDir()
	write = func(name, text string) {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	return Host{SysBlock: root + "/sys", Dev: root + "/dev", Records: root + "/run", Path: root}, write
}

func wantError(t *testing.T, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got %v; want %q", err, phrase)
		}
	}
}

func TestPrepareNamesAllThatIsMissing(t *testing.T) {
	h, _ := fakeHost(t)
	h.UID = 1000
	wantError(t, h.Prepare(t.Context()), "sudo", "apt-get install nbd-client", "modprobe nbd")
}

func TestAttachAndDetach(t *testing.T) {
	h, write := fakeHost(t)
	write("nbd-client", fakeClient)
	for _, name := range []string{"nbd0", "nbd2", "nbd10"} {
		write("sys/"+name+"/size", "8")
		write("dev/"+name, "")
	}
	write("sys/nbd0/pid", "1")
	attach := func(export string) (Attachment, error) {
		return h.Attach(t.Context(), Request{Pool: "/pool", Socket: "/pool/s", Export: export, BlockBytes: 512})
	}
	for _, want := range []Attachment{{h.Dev + "/nbd2", "vm", "/pool", "", "/pool/s"}, {h.Dev + "/nbd10", "vm@s", "/pool", "", "/pool/s"}} {
		if got, err := attach(want.Export); err != nil || got != want {
			t.Fatalf("attached %+v, %v; want %+v", got, err, want)
		}
	}
	write("sys/nbd2/nbd2p1/dev", "43:65\n")
	if got, found := h.Serving(43, 65); !found || got.Export != "vm" {
		t.Errorf("a partition of nbd2 serves %+v", got)
	}
	_, err := attach("vm")
	wantError(t, err, "attached already", "nbd2")
	_, err = attach("third")
	wantError(t, err, "every nbd device")
	_, err = h.Detach(t.Context(), "/other", "vm")
	wantError(t, err, "not attached")
	if got, err := h.Detach(t.Context(), "/pool", "vm"); err != nil || got.Device != h.Dev+"/nbd2" || h.connector("nbd2") != "" {
		t.Errorf("detached %+v, %v", got, err)
	}

	write("sys/nbd10/pid", "2") // someone else has reused it
	_, err = h.Detach(t.Context(), "/pool", "vm@s")
	wantError(t, err, "not attached")
	if _, err := h.Detach(t.Context(), "/pool", h.Dev+"/nbd10"); err != nil || h.connector("nbd10") != "" {
		t.Errorf("detaching by path: %v", err)
	}
}
