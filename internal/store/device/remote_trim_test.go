package device

import (
	"errors"
	"testing"
	"time"
)

func TestATrimThatEndsEveryConnectionIsGivenUp(t *testing.T) {
	t.Parallel()
	d, server, backing := labelledExport(t, "3s")
	server.Nbdkit("--filter=error", "file", backing, "error-trim=ESHUTDOWN", "error-trim-rate=1")
	for range 2 {
		if err := d.Discard(mib, mib); err == nil || errors.Is(err, ErrUnreachable) {
			t.Fatalf("got %v, want a refusal", err)
		}
		expect(t, errors.Join(d.WriteAt(label, mib), d.Sync()), nil)
	}
}

func TestASlowTrimIsNoStall(t *testing.T) {
	t.Parallel()
	d, server, backing := labelledExport(t, "1m")
	server.Nbdkit("--filter=delay", "file", backing, "delay-trim=2")
	expect(t, d.ReadAt(make([]byte, 1), 0), nil) // connects again
	done := make(chan error, 1)
	go func() { done <- d.Discard(mib, mib) }()
	for ; len(done) == 0; time.Sleep(10 * time.Millisecond) {
		if stalled := d.Stalled(); stalled > 0 {
			t.Fatalf("stalled for %v", stalled)
		}
	}
	expect(t, <-done, nil)
}
