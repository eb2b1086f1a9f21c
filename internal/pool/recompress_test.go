package pool

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
)

// prose returns blocks that zstd packs much better than S2.
func prose(blocks int) (data []byte) {
	for random := rand.New(rand.NewPCG(5, 6)); len(data) < blocks*BlockSize; {
		data = fmt.Appendf(data, "entry %d is %d\n", random.IntN(1e6), random.IntN(1e9))
	}
	return data[:blocks*BlockSize]
}

func TestRecompressionSavesSpaceResumesAndEnds(t *testing.T) {
	r, data := newRig(t, Options{}, 128*mib), append(prose(2500), noise(0, 300)...)
	r.volume("v", data)
	r.snapshot("v", "s")
	before := r.gc()
	whole := r.machine.Operations()
	r.machine.CutAfter(12)
	if _, err := r.Recompress(r.ctx(), nil); err == nil || errors.Is(err, context.Canceled) {
		t.Fatalf("after %d operations the power cut gave %v", r.machine.Operations()-whole, err)
	}
	r.cutPower()
	r.open()
	_, err := r.Recompress(r.ctx(), nil)
	r.must(err)
	if after := r.Status(); after.UniqueBytes != before.UniqueBytes || after.StoredBytes > before.StoredBytes*8/10 {
		t.Fatalf("the status went from %+v to %+v", before, after)
	}
	r.restart()
	if again, err := r.Recompress(r.ctx(), nil); err != nil || again.MovedBytes != 0 {
		t.Fatalf("a second run gives %+v, %v", again, err)
	}
	r.expect("v@s", 0, data)
}
