package device

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"dedupvol/internal/store/nbdclient/peertest"
)

const kib = 1 << 10

var label = []byte("label")

// labelledExport returns a device with all its writes flushed.
func labelledExport(t *testing.T, timeout string) (d Remote, server *peertest.Server, backing string) {
	t.Helper()
	backing = sparseFile(t, 4*mib)
	server = peertest.New(t).Nbdkit("file", backing)
	d = mustOpen(t, server.URI()+"&x-timeout="+timeout).(Remote)
	expect(t, errors.Join(d.WriteAt(label, 0), d.Sync()), nil)
	return d, server, backing
}

func TestRemote(t *testing.T) {
	backing := sparseFile(t, 4*mib)
	server := peertest.New(t).Nbdkit("file", backing)
	checkContract(t, server.URI(), backing)

	backing = sparseFile(t, 4*mib)
	server.QEMU("--persistent", "--discard=unmap", backing)
	checkContract(t, server.URI(), backing)
	expect(t, openError(backing), ErrInUse, "another process")

	mustOpen(t, server.URI())
	expect(t, openError(strings.Replace(server.URI(), "socket=", "x-timeout=9s&socket=/.", 1)), ErrInUse)
}

func TestUnfitExportsAreRefused(t *testing.T) {
	server := peertest.New(t)
	if err := openError(server.URI()); err == nil || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("with no server: %v", err)
	}
	expectRefusal(t, openError(server.Nbdkit("--readonly", "memory", "1M").URI()), "read-only")
	expectRefusal(t, openError(server.Nbdkit("eval", "get_size=echo 1M", "pread=exit 1", "pwrite=exit 1").URI()), "cannot flush")
	_, err := CreateFile(server.URI(), mib)
	expectRefusal(t, err, "only files")
}

func TestFailedFlushStaysFailed(t *testing.T) {
	trigger := t.TempDir() + "/fail"
	// Reads fail too: an unreadable first sector must not keep a device from opening.
	server := peertest.New(t).Nbdkit("eval", "get_size=echo 1M", "pread=exit 1", "pwrite=cat >/dev/null", "flush=! rm '"+trigger+"'")
	d := mustOpen(t, server.URI())
	expect(t, d.ReadAt(make([]byte, 2), 7), syscall.EIO, server.URI(), "read 2 bytes at offset 7")
	expect(t, errors.Join(d.WriteAt(label, 0), os.WriteFile(trigger, nil, 0o600)), nil)
	expect(t, d.Sync(), syscall.EIO)
	_, err := os.Stat(trigger)
	expect(t, err, fs.ErrNotExist)
	expect(t, d.Sync(), syscall.EIO)
}

func TestSizeFollowsGrowthUnderLoad(t *testing.T) {
	d, _, backing := labelledExport(t, "1m")
	expectRefusal(t, d.Resize(5*mib), "enlarge")
	var writers errgroup.Group
	for i := range int64(4) {
		writers.Go(func() (err error) {
			for j := range int64(100) {
				err = errors.Join(err, d.WriteAt(label, i*mib+j*8*kib))
			}
			return errors.Join(err, d.Sync())
		})
	}
	for size := int64(5 * mib); size < 10*mib; size += mib {
		expect(t, errors.Join(os.Truncate(backing, size), d.Resize(size), d.WriteAt(label, size-5)), nil)
		expectSize(t, d, size)
	}
	expect(t, writers.Wait(), nil)
	expectContent(t, d, 9*mib-5, label)

	expect(t, os.Rename(sparseFile(t, 20*mib), backing), nil)
	expectRefusal(t, d.Resize(20*mib), "other content")
	expect(t, os.Truncate(backing, mib), nil)
	expectRefusal(t, d.Resize(mib), "shrunk")
	expectContent(t, d, 0, label)
}
