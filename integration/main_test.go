package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

const (
	kib = int64(1) << 10
	mib = int64(1) << 20
	gib = int64(1) << 30

	blockBytes = 4 * kib

	exitFailed = 1
	exitDamage = 3

	// binaryVariable names a dedupvol to test in place of one built from this tree.
	binaryVariable = "DEDUPVOL_TEST_BINARY"
)

func binary() string { return os.Getenv(binaryVariable) }

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "dedupvol")
	if err == nil {
		defer os.RemoveAll(dir)
		err = setUp(dir)
	}
	if err != nil {
		panic(err)
	}
	m.Run()
}

// setUp builds the binary in dir, and keeps the tests away from the user's own pool and service manager.
func setUp(dir string) error {
	for _, name := range []string{"NOTIFY_SOCKET", "MAKEFLAGS", "DESTDIR", "BINDIR", "SHAREDIR", "UNITDIR", "BINARY", "DISTDIR"} {
		if err := os.Unsetenv(name); err != nil {
			return err
		}
	}
	if err := os.Setenv("DEDUPVOL_DEVICE_DIR", os.DevNull); err != nil { // no search of the host's disks
		return err
	}
	if binary() == "" {
		path := filepath.Join(dir, "dedupvol")
		if out, err := exec.Command("make", "-C", "..", "build", "BINARY="+path).CombinedOutput(); err != nil {
			return fmt.Errorf("building dedupvol: %w\n%s", err, out)
		}
		if err := os.Setenv(binaryVariable, path); err != nil {
			return err
		}
	}
	return errors.Join(
		os.Setenv("DEDUPVOL_POOL", filepath.Join(dir, "pool")),
		os.Setenv("PATH", filepath.Dir(binary())+":"+os.Getenv("PATH")+":/usr/sbin:/sbin"),
		os.Setenv("LC_ALL", "C"),
	)
}
