package segment

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
)

func TestASlowDeviceGetsEachSegmentInOneRequest(t *testing.T) {
	r := newRig(t)
	r.Media.SetClass(1, allocator.SlowClass)
	var h block.Hasher
	var want []string
	var first Location
	for n := 0; r.Age() < 4; n++ {
		plain := bytes.Repeat([]byte{byte(n + 1)}, block.Size)
		fingerprint := h.Fingerprint(plain)
		l, err := r.AppendBlock(plain, &fingerprint, block.Sum(plain))
		if want = append(want, fmt.Sprint(n)); n == 0 {
			first = l
		}
		r.check(errors.Join(err, r.AppendRecord([]byte(want[n]), nil)))
	}
	before := r.disk.Stats().Writes
	r.check(r.Sync())
	if writes := r.disk.Stats().Writes - before; writes != 4 {
		t.Errorf("three segments and the start of a fourth took %d writes", writes)
	}
	if entries, growing, err := r.Page(first.Page); err != nil || growing || entries[0] != first.Entry {
		t.Errorf("the first summary reads as %v, %v (%v)", entries, growing, err)
	}
	r.expect(nil, want...)
}

// A frame that is queued after its device has become fast, or has been lost, waits for no slow device.
func TestAFrameDoesNotOvertakeZeroesThatWaitForASlowDevice(t *testing.T) {
	r := newRig(t)
	r.Media.SetClass(1, allocator.SlowClass)
	r.check(r.AppendRecord([]byte("before"), nil))
	r.small = smallFlushes
	r.prepare()
	if len(r.queue) != 2 || !r.queue[1].filler {
		t.Fatalf("%d writes are queued; want a frame and zeroes", len(r.queue))
	}
	underWay := r.queue[0]
	underWay.progress = writing

	r.Media.SetClass(1, allocator.FastClass)
	r.check(r.AppendRecord([]byte("after"), nil))
	r.endFrame()
	r.WriteOut(nil)

	underWay.progress = waiting
	r.check(r.Sync())
	r.expect(nil, "before", "after")
}

func TestReplayJoinsTheTailWithFramesThatGaveTheirSlotsBack(t *testing.T) {
	const id = 7
	r := newRig(t)
	memory := device.AlignedBuffer(TailBytes(testSegmentBytes))
	r.KeepTailIn(memory, id)
	var want []string
	appendRecord := func() {
		want = append(want, fmt.Sprint(len(want)))
		r.check(r.AppendRecord([]byte(want[len(want)-1]), nil))
	}
	appendRecord()
	r.endFrame()
	r.queue[0].progress = writing // until the process dies

	r.Media.SetClass(1, allocator.SlowClass)
	for range 2 * tailSlots {
		appendRecord()
		r.endFrame()
		if r.WriteOut(nil); len(r.freeSlots) != tailSlots-1 {
			t.Fatalf("%d slots are free; only the first frame needs one", len(r.freeSlots))
		}
	}
	appendRecord()
	r.endFrame()
	appendRecord()

	r.keptTail, r.keptID = memory, id
	r.expect(nil, want...)
	r.check(r.Sync())
	r.keptTail = nil
	r.expect(nil, want...)
}
