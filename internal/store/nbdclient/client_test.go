package nbdclient

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"dedupvol/internal/store/nbdclient/peertest"
)

const mib = 1 << 20

func expect(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func dial(t *testing.T, uri string) *Client {
	t.Helper()
	c, err := Dial(t.Context(), uri)
	expect(t, err, nil)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func expectRefusal(t *testing.T, uri, words string) {
	t.Helper()
	if _, err := Dial(t.Context(), uri); err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("%s: got error %v, want one that says %q", uri, err, words)
	}
}

func image(t *testing.T, size int) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "image")
	expect(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, int64(size))), nil)
	return path
}

// scribble changes model, which lies at base in the export, and the export alike.
func scribble(c *Client, model []byte, base int) error {
	noise := rand.NewChaCha8([32]byte{byte(base)})
	random := rand.New(noise)
	for range 40 {
		length := random.IntN(min(len(model), 1<<random.IntN(20)) + 1)
		off := [...]int{0, len(model) - length, random.IntN(len(model) - length + 1)}[random.IntN(3)]
		part, at := model[off:][:length], int64(base+off)
		var err error
		switch random.IntN(4) {
		case 0:
			clear(part)
			err = c.WriteZeroes(at, int64(length))
		case 1:
			err = errors.Join(c.Trim(at, int64(length)), c.WriteAt(part, at))
		default:
			_, _ = noise.Read(part)
			err = c.WriteAt(part, at)
		}
		got := make([]byte, length)
		if err = errors.Join(err, c.ReadAt(got, at)); err != nil {
			return err
		}
		if !bytes.Equal(got, part) {
			return errors.New("a read did not return what was written")
		}
	}
	return nil
}

// checkAgainstImage has writers that share blocks but no bytes, and compares
// their model with the server's own file.
func checkAgainstImage(t *testing.T, c *Client, path string) {
	t.Helper()
	const share = 200_001
	model := make([]byte, c.Size())
	_, _ = rand.NewChaCha8([32]byte{}).Read(model)
	expect(t, c.WriteAt(model, 0), nil)
	var writers errgroup.Group
	for i := range 5 {
		writers.Go(func() error { return scribble(c, model[i*share:][:share], i*share) })
	}
	expect(t, errors.Join(writers.Wait(), c.Flush()), nil)
	stored, err := os.ReadFile(path)
	read := make([]byte, len(model))
	expect(t, errors.Join(err, c.ReadAt(read, 0)), nil)
	if !bytes.Equal(stored, model) || !bytes.Equal(read, model) {
		t.Error("the image differs from what was written")
	}
}

func TestAnyRangeOnRealServers(t *testing.T) {
	const policy = "--filter=blocksize-policy file IMAGE blocksize-error-policy=error "
	for name, args := range map[string]string{
		"plain":         "file IMAGE",
		"old handshake": "--mask-handshake=0 file IMAGE",
		"small payload": policy + "blocksize-minimum=512 blocksize-preferred=4096 blocksize-maximum=8192",
		"large blocks":  policy + "blocksize-minimum=64K blocksize-preferred=64K blocksize-maximum=128K",
		"no zeroing":    "--filter=nozero " + policy + "blocksize-minimum=4096 blocksize-preferred=4096 blocksize-maximum=1M",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := image(t, mib)
			server := peertest.New(t).Nbdkit(strings.Fields(strings.Replace(args, "IMAGE", path, 1))...)
			checkAgainstImage(t, dial(t, server.URI()), path)
		})
	}
	t.Run("qemu", func(t *testing.T) {
		t.Parallel()
		path := image(t, 9*mib)
		socket := peertest.New(t).QEMU("--discard=unmap", "--export-name=a b", path).Socket()
		expectRefusal(t, "nbd+unix:///other?socket="+socket, `no export "other"`)
		checkAgainstImage(t, dial(t, "nbd+unix:///a%20b?socket="+socket), path)
	})
}

func TestTCP(t *testing.T) {
	path := image(t, mib)
	server := peertest.New(t).Nbdkit("file", path)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	expect(t, err, nil)
	defer listener.Close()
	far, err := net.Dial("unix", server.Socket())
	expect(t, err, nil)
	defer far.Close()
	go func() {
		if near, err := listener.Accept(); err == nil {
			defer near.Close()
			go func() { _, _ = io.Copy(far, near) }()
			_, _ = io.Copy(near, far)
		}
	}()
	checkAgainstImage(t, dial(t, "nbd://"+listener.Addr().String()), path)
}

func TestRangesBeyondFourGiB(t *testing.T) {
	const size = 5 << 30
	c := dial(t, peertest.New(t).Nbdkit("memory", "5G").URI())
	got := []byte{1, 1}
	expect(t, errors.Join(c.WriteAt(got, size-2), c.WriteZeroes(0, size-1), c.ReadAt(got, size-2), c.Trim(0, size)), nil)
	if !bytes.Equal(got, []byte{0, 1}) {
		t.Errorf("the export ends with %v", got)
	}
}

func TestServerErrorsLeaveTheConnectionUsable(t *testing.T) {
	trigger := image(t, 0)
	c := dial(t, peertest.New(t).Nbdkit("--filter=error", "memory", "16M", "error=ENOSPC", "error-rate=1", "error-file="+trigger).URI())
	p := make([]byte, 9*mib)
	for _, err := range []error{c.ReadAt(p, 0), c.WriteAt(p, 0), c.Trim(0, mib), c.WriteZeroes(0, mib)} {
		expect(t, err, syscall.ENOSPC)
	}
	expect(t, errors.Join(os.Remove(trigger), c.WriteAt(p, 0), c.ReadAt(p, 0), c.Close()), nil)
	expect(t, c.Flush(), fs.ErrClosed)
}

func TestReadOnlyExport(t *testing.T) {
	c := dial(t, peertest.New(t).Nbdkit("pattern", "1M").URI())
	if !c.ReadOnly() || c.CanFlush() || c.Size() != mib {
		t.Fatalf("export %+v", c.export)
	}
	expect(t, c.WriteAt([]byte{1}, 0), syscall.EPERM)
	expect(t, c.Flush(), errors.ErrUnsupported)
}

func TestHungServerBecomesAnError(t *testing.T) {
	t.Parallel()
	server := peertest.New(t).Nbdkit("--filter=delay", "memory", "1G", "delay-write=600")
	c := dial(t, server.URI()+"&x-timeout=1s")
	// More than the server and the socket take in, so that sending blocks too.
	var writers errgroup.Group
	p := make([]byte, 256<<10)
	for range 2 * maxInFlight {
		writers.Go(func() error {
			if err := c.WriteAt(p, 0); !errors.Is(err, syscall.ETIMEDOUT) {
				return errors.Join(errors.New("not a timeout"), err)
			}
			return nil
		})
	}
	expect(t, writers.Wait(), nil)
	expect(t, c.Flush(), syscall.ETIMEDOUT)
}

func TestDialFailures(t *testing.T) {
	t.Parallel()
	server := peertest.New(t).Nbdkit("--oldstyle", "memory", "1M")
	expectRefusal(t, server.URI(), "oldstyle")
	server.Nbdkit("--filter=delay", "memory", "1M", "delay-open=600")
	expectRefusal(t, server.URI()+"&x-timeout=50ms", "no handshake within 50ms")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := Dial(ctx, server.URI())
	expect(t, err, context.Canceled)
}
