package segment

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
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
