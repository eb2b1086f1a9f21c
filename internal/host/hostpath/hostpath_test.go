package hostpath

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestAbsolute(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	if err := errors.Join(err, os.MkdirAll(root+"/real/deep", 0o700), os.Symlink(root+"/real/deep", root+"/link")); err != nil {
		t.Fatal(err)
	}
	t.Chdir(root + "/link")
	for path, want := range map[string]string{
		"../disk": root + "/real/disk", root + "/link/../disk": root + "/real/disk", root + "/link/disk": root + "/link/disk",
		"nbd://host/x": "nbd://host/x", "nbd+unix:///x?socket=a%20b": "nbd+unix:///x?socket=" + root + "/real/deep/a%20b",
	} {
		if got, err := Absolute(path); err != nil || got != want {
			t.Errorf("Absolute(%q) = %q, %v; want %q", path, got, err, want)
		}
	}
}

func TestSocketURIsReadBack(t *testing.T) {
	const socket, export = "/run/a b+c&d?/n.sock", "vm+1@a:b"
	for uri, want := range map[string][2]string{
		SocketURI(socket, export, false): {socket, export},
		SocketURI(socket, "", true):      {socket, ""},
		"nbd+unix:///a+b?socket=/c+d":    {"/c+d", "a+b"},
		"nbd://host/vm":                  {},
		"/dev/nbd0":                      {},
	} {
		if socket, export := ParseSocketURI(uri); [2]string{socket, export} != want {
			t.Errorf("%s gives %q and %q", uri, socket, export)
		}
	}
}
