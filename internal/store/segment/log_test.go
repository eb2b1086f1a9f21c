package segment

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
)

const testSegmentBytes = 64 << 10

// rig is a log whose last checkpoint was at its very start.
type rig struct {
	testing.TB
	disk  *simdisk.Disk
	start Position
	info  Info
	*Log

	keptTail []byte // what reopen is given of the last opening
	keptID   TailID
}

func (r *rig) env() Env {
	env := Env{Media: new(media.Set), Space: allocator.New(testSegmentBytes), Table: NewTable(testSegmentBytes), Secret: 42, Random: rand.Uint64}
	env.Media.Attach(1, "dev1", r.disk.Open())
	env.Space.Free(allocator.Span(allocator.At(1, testSegmentBytes), 15*testSegmentBytes))
	return env
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func newRig(t testing.TB) *rig {
	r := &rig{TB: t, disk: simdisk.NewMachine(1).NewDisk(16 * testSegmentBytes)}
	var err error
	r.Log, err = Start(r.env())
	r.check(err)
	r.start = r.Cut().Position
	r.info = r.Table.Get(r.start.Address)
	return r
}

// flush appends a block and a record as one frame, and returns where that is.
func (r *rig) flush(record string, plain []byte) int64 {
	var h block.Hasher
	fingerprint := h.Fingerprint(plain)
	l, err := r.AppendBlock(plain, &fingerprint, block.Sum(plain))
	r.check(errors.Join(err, r.AppendRecord([]byte(record), nil), r.Sync()))
	return l.Address.Offset() - headerBytes
}

func (r *rig) reopen() (records []string, blocks int, err error) {
	env := r.env()
	r.check(env.Space.ClaimSegments(env.Table.Extent(r.start.Address)))
	env.Table.Set(r.start.Address, r.info)
	r.Log, err = Resume(env, r.start, nil)
	r.check(err)
	_, err = r.Replay(Replayer{Tail: r.keptTail, TailID: r.keptID, Block: func(Location) { blocks++ }, Record: func(record []byte) error {
		records = append(records, string(record))
		return nil
	}})
	return records, blocks, err
}

func (r *rig) expect(wantErr error, want ...string) {
	r.Helper()
	if got, _, err := r.reopen(); !slices.Equal(got, want) || !errors.Is(err, wantErr) {
		r.Errorf("replayed %q, %v; want %q, %v", got, err, want, wantErr)
	}
}

var someBlock = bytes.Repeat([]byte{7}, block.Size)

func TestAStaleFrameIsNotReplayedAfterTheSameFrameIsWrittenAgain(t *testing.T) {
	r := newRig(t)
	torn := r.flush("a", someBlock)
	r.synced.Store(0) // as if both had been written before one sync
	r.flush("stale", someBlock)
	r.disk.Overwrite(make([]byte, 512), torn+512)
	r.expect(nil)
	r.flush("a", someBlock)
	r.expect(nil, "a")
}

func TestDamageIsToldFromATornTail(t *testing.T) {
	r := newRig(t)
	first := r.flush("a", someBlock)
	for range 10 { // into the next segment
		r.flush("b", someBlock)
	}
	r.disk.FlipBit(first+1000, 0)
	if records, blocks, err := r.reopen(); len(records) != 11 || blocks != 10 || err != nil {
		t.Errorf("with a damaged payload: %d records, %d blocks, %v", len(records), blocks, err)
	}
	r.disk.FlipBit(first+8, 0)
	r.expect(ErrJournalDamaged)
	r.flush("after the loss", someBlock)
	r.start.Sequence += 1 << 32
	r.expect(nil, "after the loss")
}

func TestALinkSurvivesABadSector(t *testing.T) {
	r := newRig(t)
	link := r.flush("a", someBlock) + 2*pageBytes
	r.check(r.Seal(func(allocator.Address, bool) bool { return true }))
	r.flush("b", someBlock)
	r.disk.Overwrite(make([]byte, 512), link)
	r.expect(nil, "a", "b")
}

func TestACopiedFrameIsNotReplayed(t *testing.T) {
	r := newRig(t)
	frame, at := make([]byte, 2*pageBytes), r.flush("a", someBlock)
	r.disk.Peek(frame, at)
	r.disk.Overwrite(frame, at+2*pageBytes)
	r.expect(nil, "a")
}

// FuzzFrame seals a frame around its input, so that replay decodes it.
func FuzzFrame(f *testing.F) {
	f.Add([]byte("payload"), []byte{2, 0xf9, 0x1f, 1, 'r'}, uint64(0))
	f.Add([]byte{}, []byte{0}, uint64(allocator.At(1, 2*testSegmentBytes)))
	f.Fuzz(func(t *testing.T, payload, tail []byte, link uint64) {
		if len(payload)+len(tail) > testSegmentBytes-headerBytes {
			return
		}
		r := newRig(t)
		h := header{sequence: r.start.Sequence, link: allocator.Address(link), payloadBytes: uint32(len(payload)), tailBytes: uint32(len(tail))}
		frame := padded(slices.Concat(make([]byte, headerBytes), payload, tail))
		h.seal(frame, r.key(r.start.Address))
		r.disk.Overwrite(frame, r.start.Address.Offset())
		if records, blocks, _ := r.reopen(); len(records)+blocks > len(tail) {
			t.Fatalf("%d records and %d blocks from a tail of %d bytes", len(records), blocks, len(tail))
		}
	})
}

func FuzzSummary(f *testing.F) {
	s := summary{extent: allocator.Span(testSegmentBytes, testSegmentBytes)}
	s.add(Entry{Address: testSegmentBytes + 64, Length: 100})
	f.Add(s.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		page := make([]byte, pageBytes)
		copy(page, data)
		binary.LittleEndian.PutUint64(page[pageBytes-8:], summarySum(page, 0, 0))
		entries, _ := decodeSummaryPage(page, PageID{Segment: s.extent.Start}, testSegmentBytes)
		for _, e := range entries {
			if !s.extent.Contains(e.Address.Add(int64(e.Length)-1)) || e.Length > block.Size {
				t.Fatalf("entry %+v", e)
			}
		}
	})
}
