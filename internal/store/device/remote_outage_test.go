package device

import (
	"bytes"
	"errors"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"dedupvol/internal/store/nbdclient/peertest"
)

func await(t *testing.T, what string, ready func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !ready(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

// forgetful starts a server that holds writes until a flush, so killing it loses them.
func forgetful(server *peertest.Server, backing string) *peertest.Server {
	return server.Nbdkit("--filter=cache", "file", backing, "cache=writeback")
}

func expectStored(t *testing.T, backing string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(backing)
	expect(t, err, nil)
	if !bytes.Equal(got, want) {
		t.Fatal("the store does not hold what was written and synced")
	}
}

func TestRestartsLoseNoWrite(t *testing.T) {
	const writers, share = 4, 256 * kib
	backing, want := sparseFile(t, writers*share), make([]byte, writers*share)
	server := forgetful(peertest.New(t), backing)
	d := mustOpen(t, server.URI())
	for round := range byte(6) {
		var load errgroup.Group
		for writer := range writers {
			load.Go(func() error {
				stream := rand.NewChaCha8([32]byte{round, byte(writer)})
				random := rand.New(stream)
				for range 100 {
					off := writer*share + random.IntN(share-32*kib)
					p := want[off:][:1+random.IntN(32*kib)]
					_, _ = stream.Read(p) // never fails
					got := make([]byte, share)
					err := errors.Join(d.WriteAt(p, int64(off)), d.ReadAt(got, int64(writer*share)))
					if err == nil && random.IntN(100) == 0 {
						err = d.Sync()
					}
					if err != nil || !bytes.Equal(got, want[writer*share:][:share]) {
						return errors.Join(errors.New("a write or its reading back went wrong"), err)
					}
				}
				return nil
			})
		}
		time.Sleep(time.Duration(round) * 10 * time.Millisecond)
		forgetful(server, backing)
		expect(t, load.Wait(), nil)
	}
	forgetful(server, backing)
	expect(t, d.Sync(), nil)
	expectStored(t, backing, want)
}

func TestUnflushedWritesAreBounded(t *testing.T) {
	for _, test := range []struct{ writes, length int }{{maxUnflushedBytes/mib + 2, mib}, {maxUnflushedWrites + 2, 16}} {
		backing, want := sparseFile(t, 2*mib), make([]byte, 2*mib)
		server := forgetful(peertest.New(t), backing)
		d := mustOpen(t, server.URI())
		for i := range test.writes {
			off := i * test.length % len(want)
			copy(want[off:], bytes.Repeat([]byte{byte(i) | 1}, test.length))
			expect(t, d.WriteAt(want[off:][:test.length], int64(off)), nil)
		}
		if kept := len(d.(*remote).unflushed.writes); kept != 1 {
			t.Errorf("%+v: %d writes are kept, want the one after the forced flush", test, kept)
		}
		forgetful(server, backing)
		expect(t, d.Sync(), nil)
		expectStored(t, backing, want)
	}
}

func TestPastTheTimeout(t *testing.T) {
	t.Parallel()
	d, server, backing := labelledExport(t, "2s")
	forgetful(server, backing)
	expect(t, d.WriteAt(label, mib), nil)
	if stalled := d.Stalled(); stalled != 0 {
		t.Errorf("an idle device is stalled for %v", stalled)
	}
	server.Kill()
	expect(t, d.ReadAt(make([]byte, 1), 0), ErrUnreachable, server.URI(), "unreachable after 2s")
	expect(t, d.Sync(), ErrUnreachable)
	expect(t, d.WriteAt(label, 2*mib), ErrUnreachable)
	expectSize(t, d, 4*mib)
	if d.Connected() || d.Stalled() < time.Second {
		t.Errorf("without a server: connected %v, stalled for %v", d.Connected(), d.Stalled())
	}

	server.QEMU(backing)
	await(t, "a connection", d.Connected)
	expectContent(t, d, mib, label)
	expect(t, errors.Join(d.WriteAt(label, 2*mib), d.Sync()), nil)
}

func TestNothingIsWrittenAfterAnUnansweredWrite(t *testing.T) {
	t.Parallel()
	server := peertest.New(t).Nbdkit("--filter=delay", "memory", "1M", "delay-write=600")
	d := mustOpen(t, server.URI()+"&x-timeout=2s").(Remote)
	err := d.WriteAt(label, 0)
	expect(t, err, ErrUnreachable)
	expect(t, err, syscall.ETIMEDOUT)
	server.Nbdkit("memory", "1M")
	await(t, "a read", func() bool { return d.ReadAt(make([]byte, 1), 0) == nil })
	expect(t, d.WriteAt(label, 0), ErrUnreachable)
}

func TestOnlyTheSameDiskIsWrittenAgain(t *testing.T) {
	t.Parallel()
	d, server, backing := labelledExport(t, "2s")
	forgetful(server, backing)
	expect(t, d.WriteAt(label, 9*kib), nil)
	refusedWith := func(words, disk string) {
		t.Helper()
		before, err := os.ReadFile(disk)
		expect(t, err, nil)
		server.Nbdkit("file", disk)
		await(t, words, func() bool {
			err := d.Sync()
			expect(t, err, ErrUnreachable)
			return bytes.Contains([]byte(err.Error()), []byte(words))
		})
		expectStored(t, disk, before)
	}
	refusedWith("other content", sparseFile(t, 4*mib))
	refusedWith("shrunk from 4 MiB to 1 MiB", sparseFile(t, mib))
	d.OnReconnect(slog.New(slog.DiscardHandler), func(Reader) error { return errors.New("a failed check") })
	refusedWith("a failed check", backing)
}

func TestExportMayComeBackGrown(t *testing.T) {
	d, server, backing := labelledExport(t, "1m")
	server.Kill()
	expect(t, os.Truncate(backing, 8*mib), nil)
	await(t, "the loss to be seen", func() bool { return !d.Connected() })
	resized := make(chan error)
	go func() { resized <- d.Resize(8 * mib) }()
	server.QEMU(backing)
	expect(t, <-resized, nil)
	expectContent(t, d, 0, label)
	expectSize(t, d, 8*mib)
}

func TestDeepQueueEndsAtOnce(t *testing.T) {
	const depth = 64
	for want, end := range map[error]func(Remote){ErrUnreachable: Remote.Abort, fs.ErrClosed: func(d Remote) { _ = d.Close() }} {
		log := t.TempDir() + "/log"
		server := peertest.New(t).Nbdkit("--threads=80", "--filter=log", "--filter=delay", "null", "64M", "delay-write=600", "logfile="+log)
		d := mustOpen(t, server.URI()+"&x-timeout=1h").(Remote)
		outcomes, data := make(chan error, depth), make([]byte, mib)
		for i := range int64(depth) {
			go func() { outcomes <- d.WriteAt(data, i*mib) }()
		}
		await(t, "all writes to be in the server together", func() bool {
			text, _ := os.ReadFile(log)
			return bytes.Count(text, []byte(" Write id=")) == depth
		})
		expectContent(t, d, 0, data[:1])
		await(t, "a stall", func() bool { return d.Stalled() > 0 })
		end(d)
		for range depth {
			expect(t, <-outcomes, want)
		}
		expect(t, d.ReadAt(data, 0), want)
	}
}

func TestAbortEndsTheWaitForAConnection(t *testing.T) {
	d, server, _ := labelledExport(t, "1h")
	server.Kill()
	time.AfterFunc(50*time.Millisecond, d.Abort)
	expect(t, d.ReadAt(make([]byte, 1), 0), ErrUnreachable)
	expect(t, d.Close(), nil)
}
