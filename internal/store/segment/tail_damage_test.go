package segment

import (
	"errors"
	"slices"
	"testing"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
)

func TestADamagedTailIsNotReplayed(t *testing.T) {
	const recordsAt = pageBytes + tailLengthsBytes
	for name, damage := range map[string]func(memory []byte){
		"nothing":   func([]byte) {},
		"cut short": func(m []byte) { clear(m[pageBytes:]) },
		"length":    func(m []byte) { m[pageBytes] ^= 1 },
		"record":    func(m []byte) { m[recordsAt+2] ^= 1 },
		"payload":   func(m []byte) { m[tailSlotsAt+1000] ^= 1 },
	} {
		r, memory := newRig(t), device.AlignedBuffer(TailBytes(testSegmentBytes))
		r.KeepTailIn(memory, 1)
		r.flush("flushed", someBlock)
		_, err := r.AppendBlock(someBlock, new(block.Fingerprint), block.Sum(someBlock))
		r.check(errors.Join(err, r.AppendRecord([]byte("first"), nil), r.AppendRecord([]byte("second"), nil)))
		damage(memory)

		env := r.env()
		r.check(env.Space.ClaimSegments(env.Table.Extent(r.start.Address)))
		env.Table.Set(r.start.Address, r.info)
		log, err := Resume(env, r.start, nil)
		r.check(err)
		var got []string
		complete, err := log.Replay(Replayer{Tail: memory, TailID: 1, Block: func(Location) {}, Record: func(record []byte) error {
			got = append(got, string(record))
			return nil
		}})
		want, whole := []string{"flushed"}, name == "nothing"
		if whole {
			want = append(want, "first", "second")
		}
		if !slices.Equal(got, want) || complete != whole || err != nil {
			t.Errorf("%s: replayed %q, complete %v, %v; want %q, complete %v", name, got, complete, err, want, whole)
		}
	}
}
