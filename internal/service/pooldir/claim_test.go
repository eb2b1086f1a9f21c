package pooldir

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/nbdclient/peertest"
	"dedupvol/internal/store/owner"
)

// createdOnFile returns the locked directory of a new pool, and its one device.
func createdOnFile(t *testing.T) (lock *Lock, path string) {
	t.Helper()
	lock, err := Dir(t.TempDir()).TryClaim(t.Context())
	must(t, err)
	t.Cleanup(lock.Release)
	path = lock.file("disk")
	must(t, lock.Create([]string{path}, Admission{SizeBytes: 2 * pool.MinDeviceBytes}, pool.Config{}))
	return lock, path
}

func TestReadingLeavesNoMark(t *testing.T) {
	lock, path := createdOnFile(t)
	before, err := os.ReadFile(path)
	must(t, err)
	for _, route := range []string{path, peertest.New(t).Nbdkit("file", path).URI()} {
		for _, degraded := range []bool{false, true} {
			p, err := lock.Import([]string{route}, pool.Options{Degraded: degraded}, false)
			must(t, err)
			if marked := holderOf(path) != ""; marked == degraded {
				t.Errorf("%s, degraded %v: marked %v", route, degraded, marked)
			}
			must(t, p.Close())
			if after, err := os.ReadFile(path); err != nil || !bytes.Equal(after, before) {
				t.Errorf("%s, degraded %v: the device has changed (%v)", route, degraded, err)
			}
		}
	}
}

func TestReopenTakesBackAnAbortedDevice(t *testing.T) {
	lock, path := createdOnFile(t)
	server := peertest.New(t).Nbdkit("file", path)
	d, err := lock.reopen(server.URI())
	must(t, err)
	if _, err := lock.reopen(path); !errors.Is(err, device.ErrInUse) {
		t.Errorf("reopening a device that is open by another route: %v", err)
	}
	server.Kill()
	d.(owner.Device).Abort()
	if err := d.Sync(); !errors.Is(err, device.ErrUnreachable) {
		t.Errorf("after Abort: %v", err)
	}
	must(t, d.Close())
	if _, err := lock.reopen(server.URI()); err == nil {
		t.Fatal("reopened without a server")
	}
	d, err = lock.reopen(server.Nbdkit("file", path).URI())
	must(t, err)
	must(t, errors.Join(d.Sync(), d.Close()))
}
