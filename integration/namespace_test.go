package integration

import (
	"fmt"
	"os"
	"syscall"
	"testing"
)

// inNamespace reports whether the test runs in a namespace of its own, of a kind that is an option
// of unshare(1). If not, it has run the test again in one, where all its subtests may sleep at once.
func inNamespace(t *testing.T, kind string) bool {
	t.Helper()
	const marker = "DEDUPVOL_TEST_NAMESPACE"
	if os.Getenv(marker) != "" {
		return true
	}
	self, err := os.Executable()
	must(t, err)
	args := []string{kind, "env", "--chdir", absolute(t, "."), marker + "=1", self, "-test.v", "-test.parallel=16", "-test.run=^" + t.Name() + "$"}
	if os.Geteuid() != 0 || kind == "--net" {
		args = append([]string{"--map-root-user"}, args...)
	}
	wantWords(t, run(t, "unshare", args...), "--- PASS: "+t.Name())
	return false
}

func inMountNamespace(t *testing.T) bool {
	t.Helper()
	return inNamespace(t, "--mount")
}

// mountSmall puts a file system of some size on a directory, which it returns. It needs inMountNamespace.
func mountSmall(t *testing.T, dir string, size int64) string {
	t.Helper()
	must(t, os.MkdirAll(dir, 0o700))
	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("mode=0700,size=", size)))
	t.Cleanup(func() { must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	return dir
}
