package device

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

const mib = 1 << 20

// expect checks that got matches want and contains all the words.
func expect(t *testing.T, got, want error, words ...string) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
	if len(words) > 0 {
		expectRefusal(t, got, words...)
	}
}

func expectRefusal(t *testing.T, got error, words ...string) {
	t.Helper()
	for _, word := range words {
		if got == nil || !strings.Contains(got.Error(), word) {
			t.Fatalf("got error %v, want one that says %q", got, word)
		}
	}
}

func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	out, err := exec.Command(name, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, out)
	}
	return strings.TrimSpace(string(out))
}

func sparseFile(t *testing.T, size int64) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk")
	expect(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, size)), nil)
	return path
}

func mustOpen(t *testing.T, path string) Device {
	t.Helper()
	d, err := Open(path)
	expect(t, err, nil)
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func openError(path string) error {
	d, err := Open(path)
	if err != nil {
		return err
	}
	return d.Close()
}

func allocatedBytes(t *testing.T, path string) int64 {
	t.Helper()
	var stat unix.Stat_t
	expect(t, unix.Stat(path, &stat), nil)
	return stat.Blocks * 512
}

func expectContent(t *testing.T, d Device, off int64, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	expect(t, d.ReadAt(got, off), nil)
	if !bytes.Equal(got, want) {
		t.Fatalf("wrong content in the %d bytes at %d", len(want), off)
	}
}

func expectSize(t *testing.T, d Device, want int64) {
	t.Helper()
	if got, err := d.Size(); err != nil || got != want {
		t.Fatalf("size %d, error %v; want %d", got, err, want)
	}
}

// checkContract tests what every kind of device promises. The device holds
// 4 MiB and is backed by a sparse file.
func checkContract(t *testing.T, path, backing string) {
	t.Helper()
	d := mustOpen(t, path)
	expect(t, openError(path), ErrInUse, path, "twice")
	expectSize(t, d, 4*mib)
	data := make([]byte, 2*mib)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // cannot fail
	expect(t, d.WriteAt(data, mib), nil)
	d.Writeback(mib, 2*mib)
	expect(t, errors.Join(d.Reserve(mib, mib), d.Sync()), nil)
	expectContent(t, d, mib+3, data[3:70001])
	if got := make([]byte, 100); d.TryReadAt(got, mib+5) && !bytes.Equal(got, data[5:105]) {
		t.Error("TryReadAt returned the wrong bytes")
	}
	for _, c := range []struct{ skip, off, length int }{{0, 0, 2 * mib}, {0, 4096, 8192}, {16, 4096, 8192}, {0, 3, 4096}, {0, 0, 100}} {
		got := AlignedBuffer(c.skip + c.length)[c.skip:]
		d.Evict(mib, 2*mib)
		if expect(t, d.ReadOnce(got, int64(mib+c.off)), nil); !bytes.Equal(got, data[c.off:][:c.length]) {
			t.Errorf("ReadOnce returned the wrong bytes for %+v", c)
		}
	}
	expectRefusal(t, d.ReadOnce(AlignedBuffer(8192), 4*mib-4096), "read", "offset", path)

	for _, off := range []int64{-1, 4*mib - 1, 4 * mib, 1<<63 - 1} {
		expectRefusal(t, d.ReadAt(make([]byte, 2), off), "read", "offset", path)
		expectRefusal(t, d.WriteAt(data[:2], off), "write", "offset", path)
		expectRefusal(t, d.Discard(off, 2), "offset", path)
		if d.TryReadAt(make([]byte, 2), off) {
			t.Errorf("TryReadAt succeeded at %d", off)
		}
	}
	expectSize(t, d, 4*mib)

	before := allocatedBytes(t, backing)
	expect(t, errors.Join(d.Discard(mib+1, 2*mib-2), d.Discard(0, 0), d.Sync()), nil)
	if freed := before - allocatedBytes(t, backing); freed < mib {
		t.Errorf("Discard freed %d bytes", freed)
	}
	expectContent(t, d, mib, data[:1])
	expectContent(t, d, 3*mib-1, data[2*mib-1:])

	expect(t, d.Close(), nil)
	expect(t, d.ReadAt(data, 0), fs.ErrClosed)
	expect(t, d.Sync(), fs.ErrClosed)
	expect(t, openError(path), nil)
}

func TestFile(t *testing.T) {
	path := sparseFile(t, 4*mib)
	checkContract(t, path, path)

	d := mustOpen(t, path)
	expect(t, errors.Join(d.Resize(8*mib), d.Reserve(4*mib, 4*mib)), nil)
	if got := allocatedBytes(t, path); got < 4*mib {
		t.Errorf("only %d bytes are reserved", got)
	}
	expect(t, d.Resize(mib), nil)
	expect(t, d.WriteAt([]byte{1}, mib), errOutside)
	expect(t, os.Truncate(path, 10), nil)
	expect(t, d.ReadAt(make([]byte, 20), 0), io.ErrUnexpectedEOF)
}

func TestCreateFile(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "new")
	d, err := CreateFile(path, 1<<30)
	expect(t, err, nil)
	defer d.Close()
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 || allocatedBytes(t, path) > mib {
		t.Fatalf("not a private sparse file: %v, %v", info, err)
	}
	expect(t, openError(path), ErrInUse)
	_, err = CreateFile(path, mib)
	expect(t, err, fs.ErrExist, path)
	expectSize(t, d, 1<<30)
	_, err = CreateFile(filepath.Join(dir, "empty"), 0)
	expectRefusal(t, err, "positive")

	var limit unix.Rlimit
	expect(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &limit), nil)
	expect(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1 << 30, Max: limit.Max}), nil)
	_, err = CreateFile(filepath.Join(dir, "large"), 1<<31)
	expect(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &limit), nil)
	expect(t, err, unix.EFBIG)
	if left, _ := os.ReadDir(dir); len(left) != 1 {
		t.Errorf("left behind: %v", left)
	}
}

func TestOpenRefusals(t *testing.T) {
	path := sparseFile(t, mib)
	dir := filepath.Dir(path)
	expect(t, unix.Mkfifo(dir+"/pipe", 0o600), nil)
	expect(t, openError(dir+"/missing"), fs.ErrNotExist, dir+"/missing")
	expectRefusal(t, openError(dir), "is a directory")
	expectRefusal(t, openError(dir+"/pipe"), "is a FIFO")
	expectRefusal(t, openError(os.DevNull), "is a character device")

	mustOpen(t, path)
	expect(t, os.Link(path, dir+"/alias"), nil)
	expect(t, openError(dir+"/alias"), ErrInUse, "twice")
}

func TestIsURI(t *testing.T) {
	for path, want := range map[string]bool{
		"nbd://host/a": true, "nbds+unix:///?socket=s": true, "ndb://typo": true, "nbd+unix:/?socket=s": true,
		"/dev/nbd0": false, "nbd": false, "disk:1": false, "./nbd://x": false,
	} {
		if IsURI(path) != want {
			t.Errorf("IsURI(%q) is not %v", path, want)
		}
	}
}

func TestFileTransfersDoNotAllocate(t *testing.T) {
	d := mustOpen(t, sparseFile(t, mib))
	p := make([]byte, 4096)
	var err error
	allocations := testing.AllocsPerRun(100, func() {
		err = errors.Join(err, d.WriteAt(p, 0), d.ReadAt(p, 0))
		d.TryReadAt(p, 0)
	})
	expect(t, err, nil)
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestCloseWaitsForCalls(t *testing.T) {
	path := sparseFile(t, mib)
	for range 50 {
		d := mustOpen(t, path)
		var started, writers sync.WaitGroup
		started.Add(4)
		for range 4 {
			writers.Go(func() {
				p := make([]byte, 64*kib)
				err := d.WriteAt(p, 0)
				for started.Done(); err == nil; {
					err = d.WriteAt(p, 0)
				}
				if !errors.Is(err, fs.ErrClosed) {
					t.Errorf("a write that raced with Close: %v", err)
				}
			})
		}
		started.Wait()
		expect(t, d.Close(), nil)
		writers.Wait()
		expect(t, d.Close(), fs.ErrClosed)
	}
}

func TestTryReadAtServesCachedBytes(t *testing.T) {
	d := mustOpen(t, sparseFile(t, mib))
	expect(t, d.WriteAt(label, 9), nil)
	got := make([]byte, len(label))
	_, err := unix.Preadv2(d.(*file).fd, [][]byte{got}, 0, d.(*file).tryFlags)
	supported := err == nil
	if hit := d.TryReadAt(got, 9); hit != supported || hit && !bytes.Equal(got, label) {
		t.Errorf("TryReadAt: %v, %q; the kernel's answer to RWF_NOWAIT: %v", hit, got, err)
	}
}

func TestAFileOnATmpfsIsReadWithoutWaiting(t *testing.T) {
	t.Setenv("TMPDIR", "/dev/shm")
	d, got := mustOpen(t, sparseFile(t, mib)), make([]byte, len(label))
	if expect(t, d.WriteAt(label, 9), nil); !d.TryReadAt(got, 9) || !bytes.Equal(got, label) {
		t.Errorf("TryReadAt gave %q", got)
	}
}
