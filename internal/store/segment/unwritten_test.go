package segment

import (
	"bytes"
	"testing"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
)

func TestASealedSegmentIsReadWhileAWriterHoldsTheLog(t *testing.T) {
	r, plain := newRig(t), bytes.Repeat([]byte{7}, block.Size)
	at := allocator.At(1, r.flush("one", plain)+headerBytes)
	r.check(r.Seal(HasBlocks))
	if r.isWritten(at) {
		t.Error("the segment counts as written while its summary is queued")
	}
	r.check(r.Sync())
	r.mu.Lock()
	defer r.mu.Unlock()
	done := make(chan bool, 1)
	go func() {
		got := make([]byte, block.Size)
		entries, _, err := r.Page(PageID{r.Table.Extent(at).Start, r.Table.Get(at).Salt, 0})
		done <- err == nil && len(entries) == 1 && r.ReadAt(got, at) == nil && bytes.Equal(got, plain)
	}()
	select {
	case right := <-done:
		if !right {
			t.Error("it reads wrongly")
		}
	case <-time.After(time.Minute):
		t.Error("the read waits for the lock")
	}
}
