package statefile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOnlyRegularFilesInsideAreWritten(t *testing.T) {
	outside := filepath.Join(t.TempDir(), "outside")
	must(t, os.WriteFile(outside, []byte("secret"), 0o600))
	d, err := OpenDir(t.TempDir())
	must(t, err)
	defer d.Close()
	must(t, d.Symlink(outside, "link"))
	must(t, d.Symlink(outside+".new", "dangling"))
	must(t, syscall.Mkfifo(filepath.Join(d.Name(), "fifo"), 0o600))
	for _, name := range []string{"link", "dangling", "fifo"} {
		// A guard's record that cannot be read must not pass for one that was never written.
		if _, err := d.Read(name); name != "link" && (err == nil || errors.Is(err, fs.ErrNotExist)) {
			t.Errorf("reading %s: %v", name, err)
		}
		if _, err := d.OpenRegular(name, os.O_RDWR|os.O_CREATE); err == nil {
			t.Errorf("%s was opened", name)
		}
		must(t, d.Replace(name, []byte("new"), Options{}))
		if got, err := d.Read(name); string(got) != "new" {
			t.Errorf("%s holds %q, %v", name, got, err)
		}
	}
	others, _ := os.ReadDir(filepath.Dir(outside))
	if got, _ := os.ReadFile(outside); string(got) != "secret" || len(others) != 1 {
		t.Errorf("outside there are %v, and the first holds %q", others, got)
	}
}

func TestNoTemporaryFileStays(t *testing.T) {
	d, err := OpenDir(t.TempDir())
	must(t, err)
	defer d.Close()
	must(t, d.WriteFile(temporaryPrefix+"crashed", nil, 0o600))
	d.RemoveLeftovers()
	must(t, d.Mkdir("directory", 0o700))
	if err := d.Replace("directory", nil, Options{}); err == nil || strings.Contains(err.Error(), temporaryPrefix) {
		t.Errorf("replacing a directory: %v", err)
	}
	if left, _ := os.ReadDir(d.Name()); len(left) != 1 {
		t.Errorf("left %v", left)
	}
}

func TestTheOwnersLinksAreRead(t *testing.T) {
	outside := t.TempDir()
	must(t, os.WriteFile(filepath.Join(outside, "list"), []byte("listed"), 0o600))
	must(t, syscall.Mkfifo(filepath.Join(outside, "fifo"), 0o600))
	d, err := OpenDir(t.TempDir())
	must(t, err)
	defer d.Close()
	must(t, d.Symlink(filepath.Join(outside, "list"), "absolute"))
	must(t, d.Symlink(filepath.Join("..", filepath.Base(outside), "list"), "relative"))
	for _, name := range []string{"absolute", "relative"} {
		if got, err := d.Read(name); string(got) != "listed" {
			t.Errorf("%s holds %q, %v", name, got, err)
		}
	}
	must(t, d.Symlink(filepath.Join(outside, "fifo"), "fifo"))
	if _, err := d.Read("fifo"); err == nil {
		t.Error("a link to a FIFO was read")
	}
}
