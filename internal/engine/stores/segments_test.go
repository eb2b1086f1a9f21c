package stores

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// terabyteSegments is how many segments of the usual size hold 1 TiB.
const terabyteSegments = 262_144

// tableRig is a pool whose segment table is full of segments that hold nothing.
type tableRig struct {
	t testing.TB
	*Stores
	opening  *Opening
	disk     *simdisk.Disk
	random   *rand.Rand
	segments []allocator.Address
}

func newTableRig(t testing.TB, segments int) *tableRig {
	r := &tableRig{t: t, disk: simdisk.NewMachine(1).NewDisk(int64(segments+2048) * segmentBytes), random: rand.New(rand.NewPCG(1, 0))}
	must(t, Create(offer(r.disk), Config{Tuning: Tuning{SegmentBytes: segmentBytes}}))
	r.open()
	first := allocator.At(1, 1024*segmentBytes)
	must(t, r.Space.ClaimSegments(allocator.Span(first, int64(segments)*segmentBytes)))
	for i := range int64(segments) {
		r.segments = append(r.segments, first.Add(i*segmentBytes))
		r.fill(r.segments[i])
	}
	r.commit()
	return r
}

func (r *tableRig) open() {
	var err error
	r.Stores, r.opening, err = Open(offer(r.disk), Options{})
	must(r.t, err)
}

// fill gives a segment the figures of a full one of 4 MiB.
func (r *tableRig) fill(at allocator.Address) {
	r.Segments.Set(at, segment.Info{
		Salt: segment.Salt(r.random.Uint64()), Born: segment.Age(r.random.IntN(1 << 20)), State: segment.Sealed,
		LiveBlocks: 1000, LiveBytes: 1000 * 4096, FrameBytes: 8000, SummaryPages: 10,
	})
}

// commit takes a checkpoint, and returns how many bytes that wrote.
func (r *tableRig) commit() int64 {
	before := r.disk.Stats().BytesWritten
	must(r.t, r.Commit(checkpointOf(r.Stores, r.opening)))
	return r.disk.Stats().BytesWritten - before
}

func (r *tableRig) any() allocator.Address { return r.segments[r.random.IntN(len(r.segments))] }

func (r *tableRig) overwrite(blocks int) {
	for range blocks {
		r.Segments.Update(r.any(), func(i *segment.Info) { i.Drop(4096) })
	}
}

func (r *tableRig) deltas() (count int, bytes int64) {
	for key, part := range r.stored.parts {
		if isDelta(key) {
			count, bytes = count+1, bytes+part.Blob.Size()
		}
	}
	return count, bytes
}

// table returns what a manifest holds of the rig's segments.
func (r *tableRig) table() map[allocator.Address]segment.Info {
	all := map[allocator.Address]segment.Info{}
	for _, at := range r.segments {
		if info := r.Segments.Get(at); info.State >= segment.Head {
			info.Touches = 0
			all[at] = info
		}
	}
	return all
}

func TestTheSegmentTableComesBackFromChunksAndDeltas(t *testing.T) {
	r, withDeltas := newTableRig(t, 6000), 0
	for round := range 150 {
		for range r.random.IntN(1 << r.random.IntN(12)) {
			switch at, n := r.any(), r.random.IntN(10); {
			case r.Segments.Get(at).State == segment.Free:
				if r.Space.ClaimSegments(r.Segments.Extent(at)) == nil { // unless metadata has taken it
					r.fill(at)
				}
			case n == 0:
				r.Space.Defer(r.Segments.Remove(at)[0])
			case n == 1:
				r.Segments.Update(at, func(i *segment.Info) { i.LiveBytes, i.DroppedBytes, i.Flags = i.LiveBytes-i.DroppedBytes, 0, 0 })
			default:
				r.Segments.Update(at, func(i *segment.Info) { i.Drop(4096) })
			}
		}
		if r.random.IntN(30) == 0 {
			r.RewriteManifestNext()
		}
		if r.commit(); r.random.IntN(3) > 0 {
			continue
		}
		want := r.table()
		if r.open(); !maps.Equal(r.table(), want) {
			t.Fatalf("after round %d the table has changed", round)
		}
		count, _ := r.deltas()
		if withDeltas += min(count, 1); slices.Contains(r.opening.Features, wire.SegmentDeltas) != (count > 0) {
			t.Fatalf("with %d deltas the features are %q", count, r.opening.Features)
		}
	}
	if withDeltas < 20 {
		t.Errorf("only %d openings met a delta", withDeltas)
	}
}

func TestNoDeltaStaysBehindAFence(t *testing.T) {
	r := newTableRig(t, 6000)
	r.overwrite(100)
	r.commit()
	fences, want := r.stored.parts[firstDelta].Blob.Extents(), r.table()
	r.Space.SetFences(fences)
	r.commit()
	for _, part := range r.stored.all() {
		if part.Blob.Touches(fences) {
			t.Errorf("%v is still in use", part.Blob.Extents())
		}
	}
	if r.open(); !maps.Equal(r.table(), want) {
		t.Error("the table has changed")
	}
}

func TestScatteredOverwritesCostTheTableOfATerabyteAFewBytesEach(t *testing.T) {
	const writes, checkpoints = 64 << 10, 40
	r, written := newTableRig(t, terabyteSegments), int64(0)
	whole := r.Blobs.Bytes(0)
	for range checkpoints {
		r.overwrite(writes)
		written += r.commit()
	}
	_, deltaBytes := r.deltas()
	t.Logf("%.1f bytes for each write, where the whole table would take %.1f; %d bytes of deltas; %d in memory",
		float64(written)/writes/checkpoints, float64(whole)/writes, deltaBytes, r.Segments.ResidentBytes())
	if written > 20*writes*checkpoints || 2*deltaBytes > whole*5/4 || r.Segments.ResidentBytes() > 20<<20 {
		t.Error("that is too much")
	}
}

func BenchmarkOpeningTheTableOfATerabyte(b *testing.B) {
	r := newTableRig(b, terabyteSegments)
	for range 40 {
		r.overwrite(64 << 10)
		r.commit()
	}
	for b.Loop() {
		r.open()
	}
}
