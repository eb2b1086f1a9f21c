package nbdserver

import (
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"dedupvol/internal/nbd"
)

// metered lets as many requests start as it has been given turns.
type metered struct {
	*batching
	turns, waits atomic.Int64
	readOnly     atomic.Bool
}

func newMetered(size int, turns int64) *metered {
	m := &metered{batching: &batching{featured: newFeatured(size), random: rand.New(rand.NewPCG(3, 4))}}
	m.turns.Store(turns)
	return m
}

func (m *metered) Throttle(Command, int64) time.Duration {
	if m.turns.Load() == 0 {
		m.waits.Add(1)
		return time.Hour
	}
	m.turns.Add(-1)
	return 0
}

func (m *metered) AllowChange() error {
	if m.readOnly.Load() {
		return syscall.EPERM
	}
	return nil
}

func TestAThrottleCountsEachWriteOfABatchOnce(t *testing.T) {
	const writes = 200
	export := newMetered(writes*blockBytes, 0)
	c := serve(t, export, Options{}).connect(true)
	data := noise(1, writes*blockBytes)
	var stream []byte
	for off := int64(0); off < int64(len(data)); off += blockBytes {
		stream = append(append(stream, c.prepare(CommandWrite, 0, off, blockBytes)...), data[off:][:blockBytes]...)
	}
	go func() { _, _ = c.Write(stream) }() // a failure shows as a missing reply
	done := 0
	for _, turns := range []int{1, 3, 96, 100} {
		export.turns.Store(int64(turns))
		for range turns { // the replies so far are not held back with the next request
			equal(t, "the outcome", c.receive().code, nbd.CodeOK)
		}
		done += turns
		equal(t, "turns left", export.turns.Load(), 0)
		equalBytes(t, "the export", export.contents(), append(data[:done*blockBytes:done*blockBytes], make([]byte, (writes-done)*blockBytes)...))
	}
	if export.taken.Load() == 0 || export.passed.Load() == 0 {
		t.Errorf("batches did %d writes and left %d; want some of each", export.taken.Load(), export.passed.Load())
	}
}

func TestAThrottledRequestBorrowsNothingAndIsCheckedAgain(t *testing.T) {
	export := newMetered(1<<20, 0)
	f := serve(t, export, Options{})
	c := f.connect(true)
	c.sendWrite(0, 0, noise(1, 2*smallBytes))
	eventually(t, "the write waits", func() bool { return export.waits.Load() > 0 })
	equal(t, "shared buffers in use", f.Stats().BufferBytes, 0)
	export.readOnly.Store(true)
	export.turns.Store(1)
	equal(t, "the outcome", c.receive().code, nbd.CodePermission)

	waits := export.waits.Load()
	c.send(CommandRead, 0, 0, blockBytes)
	eventually(t, "the read waits", func() bool { return export.waits.Load() > waits })
	must(t, f.Shutdown(t.Context()))
	c.expectClosed()
}
