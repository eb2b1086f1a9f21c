package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// fill writes a stream of noise from offset until the server refuses, and returns the bytes accepted.
func (c *client) fill(offset int64, seed byte) (written int64, refusal error) {
	stream := noise(seed)
	for {
		if err := c.write(offset+written, take(stream, mib)); err != nil {
			return written, err
		}
		written += mib
	}
}

// wantNoise reads back what fill wrote.
func (c *client) wantNoise(offset, length int64, seed byte) {
	c.t.Helper()
	stream := noise(seed)
	for done := int64(0); done < length; done += mib {
		c.wantData(offset+done, take(stream, mib))
	}
}

func TestFullPoolRecoversOnTheSameConnection(t *testing.T) {
	t.Parallel()
	const raw, held = gib, 64 * mib
	p := newPool(t, 2, raw/2)
	p.load("old", randomBytes(1, held))
	p.run("snapshot", "create", "old@held")
	must(t, p.dial("old").trim(0, held))

	p.createVolume("disk", 4*gib)
	c := p.dial("disk")
	first, err := c.fill(0, 2)
	wantErrno(t, err, syscall.ENOSPC)
	must(t, c.flush())
	t.Logf("clients filled %.1f%% of the raw devices", 100*float64(first+held)/float64(raw))
	if (first+held)*10 < raw*9 {
		t.Errorf("ENOSPC after %d of %d raw bytes, want at least 90%%", first+held, raw)
	}
	if s := p.status(); len(s.Warnings) == 0 {
		t.Errorf("a full pool gives no warning: %+v", s)
	}

	p.run("snapshot", "delete", "old@held")
	second, err := c.fill(gib, 3)
	wantErrno(t, err, syscall.ENOSPC)
	if second < held*3/4 {
		t.Errorf("deleting a snapshot of %d bytes made room for %d", held, second)
	}

	p.run("device", "add", "--size", "128M", p.path("more.img"))
	third, err := c.fill(2*gib, 4)
	wantErrno(t, err, syscall.ENOSPC)
	if third < 96*mib {
		t.Errorf("a device of 128 MiB made room for %d bytes", third)
	}
	must(t, c.flush())

	p.crashAndRestart()
	c = p.dial("disk")
	c.wantNoise(0, first, 2)
	c.wantNoise(gib, second, 3)
	c.wantNoise(2*gib, third, 4)
	must(t, c.trim(0, 32*mib))
	must(t, c.writeFUA(3*gib, randomBytes(5, 8*mib)))
}

// inMountNamespace reports whether the test may mount things. If not, it runs the test again where it may.
func inMountNamespace(t *testing.T) bool {
	t.Helper()
	const marker = "DEDUPVOL_TEST_NAMESPACE"
	if os.Getenv(marker) != "" {
		return true
	}
	self, err := os.Executable()
	must(t, err)
	args := []string{"--mount", "env", "--chdir", absolute(t, "."), marker + "=1", self, "-test.v", "-test.run=^" + t.Name() + "$"}
	if os.Geteuid() != 0 {
		args = append([]string{"--map-root-user"}, args...)
	}
	wantWords(t, run(t, "unshare", args...), "--- PASS: "+t.Name())
	return false
}

// smallHost mounts a file system of some size, and returns its directory. It needs inMountNamespace.
func smallHost(t *testing.T, bytes int64) string {
	t.Helper()
	host := scratch(t)
	must(t, syscall.Mount("tmpfs", host, "tmpfs", 0, fmt.Sprint("size=", bytes)))
	t.Cleanup(func() { must(t, syscall.Unmount(host, syscall.MNT_DETACH)) })
	return host
}

func TestHostFileSystemFills(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	host := smallHost(t, 192*mib)
	ballast := writeFile(t, filepath.Join(host, "ballast"), make([]byte, 96*mib))

	p := poolDirectory(t)
	p.run("pool", "create", "--size", "1G", filepath.Join(host, "disk.img"))
	p.serve()
	p.createVolume("disk", gib)
	c := p.dial("disk")
	stream, flushed := noise(1), int64(0)
	var err error
	for err == nil {
		if err = c.writeFUA(flushed, take(stream, mib)); err == nil {
			flushed += mib
		}
	}
	wantErrno(t, err, syscall.ENOSPC)
	if flushed < 32*mib {
		t.Errorf("only %d bytes fitted into 96 MiB", flushed)
	}
	c.wantNoise(0, flushed, 1)
	wantWords(t, p.server.printed(), "file system", "disk.img")

	p.crashAndRestart()
	c = p.dial("disk")
	c.wantNoise(0, flushed, 1)

	must(t, os.Remove(ballast))
	more := randomBytes(2, 16*mib)
	must(t, c.writeFUA(512*mib, more))
	c.wantData(512*mib, more)
}
