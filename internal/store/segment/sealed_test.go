package segment

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device"
)

// sealedLog is a rig's log again, with keys and a tail.
type sealedLog struct {
	*rig
	codec  block.Codec
	memory []byte
}

func newSealedLog(t *testing.T) *sealedLog {
	s := &sealedLog{newRig(t), block.Codec{Keys: crypt.NewKeys(crypt.Tuning{})}, device.AlignedBuffer(TailBytes(testSegmentBytes))}
	s.Codec = s.codec
	s.head.keys = s.codec.Keys
	s.KeepTailIn(s.memory, 1)
	return s
}

func (s *sealedLog) appendBlock(plain []byte) {
	stored := s.codec.Encode(make([]byte, block.ScratchBytes), plain, nil, nil, block.None)
	_, err := s.AppendBlock(stored, new(block.Fingerprint), s.codec.Sum(plain, nil))
	s.check(err)
}

func (s *sealedLog) replay() (records []string, complete bool) {
	env := s.env()
	env.Codec = s.codec
	s.check(env.Space.ClaimSegments(env.Table.Extent(s.start.Address)))
	env.Table.Set(s.start.Address, s.info)
	log, err := Resume(env, s.start, nil)
	s.check(err)
	complete, err = log.Replay(Replayer{Tail: s.memory, TailID: 1, Block: func(Location) {}, Record: func(record []byte) error {
		records = append(records, string(record))
		return nil
	}})
	s.check(err)
	return records, complete
}

func TestASealedTailHidesItsRecordsAndIsChecked(t *testing.T) {
	const recordsAt, storedBytes = pageBytes + tailLengthsBytes, block.Size + 4 + crypt.Overhead
	for name, damage := range map[string]func(memory []byte){
		"nothing": func([]byte) {},
		"length":  func(m []byte) { m[pageBytes] ^= 1 },
		"record":  func(m []byte) { m[recordsAt+30] ^= 1 },
		"payload": func(m []byte) { m[tailSlotsAt+1000] ^= 1 },
		"one block for another": func(m []byte) {
			copy(m[tailSlotsAt+headerBytes:], m[tailSlotsAt+headerBytes+storedBytes:][:storedBytes])
		},
	} {
		s := newSealedLog(t)
		s.appendBlock(bytes.Repeat([]byte("MARK"), block.Size/4))
		s.appendBlock(bytes.Repeat([]byte("KRAM"), block.Size/4))
		s.check(s.AppendRecord([]byte("MARKMARK 1"), nil))
		s.check(s.AppendRecord([]byte("MARKMARK 2"), nil))
		if bytes.Contains(s.memory, []byte("MARKMARK")) {
			t.Fatal("the tail shows plain text")
		}
		damage(s.memory)
		if got, complete := s.replay(); complete != (name == "nothing") || complete != slices.Equal(got, []string{"MARKMARK 1", "MARKMARK 2"}) || !complete && got != nil {
			t.Errorf("%s: replayed %q, complete %v", name, got, complete)
		}
	}
}

// Each record takes several times its length in the tail, so the tail fills before the frame does.
func TestTinySealedRecordsDoNotOverrunTheTail(t *testing.T) {
	s := newSealedLog(t)
	var want []string
	for n := range 2 * tailRecordsBytes / crypt.Overhead {
		want = append(want, fmt.Sprint(n%10))
		s.check(s.AppendRecord([]byte(want[n]), nil))
	}
	if got, complete := s.replay(); !complete || !slices.Equal(got, want) {
		t.Errorf("replayed %d of %d records, complete %v", len(got), len(want), complete)
	}
}

func TestASealedSummaryPageHoldsAFullPageOfTheLargestSegment(t *testing.T) {
	const segmentBytes = 4 << 20
	l := &Log{Env: Env{Table: NewTable(segmentBytes), Codec: block.Codec{Keys: crypt.NewKeys(crypt.Tuning{})}}}
	s := summary{extent: l.Table.Extent(segmentBytes), salt: 7, keys: l.Codec.Keys}
	for n := range pageEntries {
		s.add(Entry{block.Fingerprint{0: byte(n), 31: 0xff}, s.extent.End.Add(-int64(n+1) * block.MaxStoredBytes), block.MaxStoredBytes})
	}
	if got, ok := l.decodePage(s.encode(), PageID{s.extent.Start, 7, 0}); !ok || !slices.Equal(got, s.entries) {
		t.Errorf("%d entries came back, whole: %v", len(got), ok)
	}
}
