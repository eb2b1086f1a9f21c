package cleaner

import (
	"math/rand/v2"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

const (
	modelSegmentBytes, modelBlocks = 4 << 20, 1000
	// terabyteSegments is how many segments hold 1 TiB.
	terabyteSegments = 262_144
)

// model is a segment table under uniform overwrites, with no blocks behind it.
type model struct {
	Cleaner
	random   *rand.Rand
	segments int
	now      segment.Age

	scans, cleaned, copiedBlocks int
}

func newModel(segments int) *model {
	m := &model{random: rand.New(rand.NewPCG(1, 0)), segments: segments, now: segment.Age(segments)}
	m.env = Env{Segments: segment.NewTable(modelSegmentBytes), Space: allocator.New(modelSegmentBytes)}
	m.env.Space.Free(allocator.Span(allocator.At(2, modelSegmentBytes), 64*modelSegmentBytes))
	for i, born := range m.random.Perm(segments) {
		m.env.Segments.Set(m.address(i), sealed(segment.Age(born), uint32(600+born*400/segments-m.random.IntN(30)), 0))
	}
	return m
}

func (*model) address(i int) allocator.Address { return allocator.At(1, int64(i+1)*modelSegmentBytes) }

// pass cleans once, and then fills the segments that were chosen again.
func (m *model) pass(t testing.TB) (chosen []candidate) {
	pass := cleaning{survivors: 32}
	chosen, err := m.choose(t.Context(), &pass, m.now)
	if err != nil || len(chosen) == 0 {
		t.Fatalf("%d segments were chosen: %v", len(chosen), err)
	}
	if !m.shortlists.kept[pass.kind()].reused {
		m.scans++
	}
	won := 0
	for _, k := range chosen {
		live := int(m.env.Segments.Get(k.at).LiveBlocks)
		m.cleaned, m.copiedBlocks, won = m.cleaned+1, m.copiedBlocks+live, won+modelBlocks-live
		m.env.Segments.Set(k.at, sealed(m.now, modelBlocks, 0))
	}
	const blocksAtOnce = 20
	for range won / blocksAtOnce {
		m.env.Segments.Update(m.address(m.random.IntN(m.segments)), func(i *segment.Info) {
			i.LiveBlocks -= min(blocksAtOnce, i.LiveBlocks)
			i.LiveBytes = i.LiveBlocks * block.Size
		})
	}
	m.now += segment.Age(won / modelBlocks)
	return chosen
}

func TestChoosingCostsEachCleanedSegmentNoMoreInATerabyte(t *testing.T) {
	var looks [2]int
	for i, segments := range []int{terabyteSegments / 50, terabyteSegments} {
		m := newModel(segments)
		for m.cleaned < segments/8 {
			m.pass(t)
		}
		looks[i] = m.scans * segments / m.cleaned
		t.Logf("%d segments: %d scans for %d cleaned, so %d looks for each", segments, m.scans, m.cleaned, looks[i])
	}
	if looks[1] > looks[0]*3/2 || looks[1] > rescanShare {
		t.Errorf("the looks for each cleaned segment grew from %d to %d", looks[0], looks[1])
	}
}

func TestAShortlistChoosesAsWellAsAScan(t *testing.T) {
	const segments = 20_000
	kept, scanning := newModel(segments), newModel(segments)
	for kept.cleaned < segments/4 {
		kept.pass(t)
	}
	for scanning.cleaned < segments/4 {
		clear(scanning.shortlists.kept)
		scanning.pass(t)
	}
	if got, best := kept.copiedBlocks/kept.cleaned, scanning.copiedBlocks/scanning.cleaned; got > best*101/100 || kept.scans > scanning.scans/4 {
		t.Errorf("%d scans found segments of %d blocks, and %d scans ones of %d", kept.scans, got, scanning.scans, best)
	}
}

func TestAShortlistGivesWayToALargeDeletion(t *testing.T) {
	const segments = 20_000
	m := newModel(segments)
	m.pass(t)
	for i := range 3 * segments / rescanShare {
		m.env.Segments.Set(m.address(i), sealed(m.now, 0, 0))
	}
	if chosen := m.pass(t); len(chosen) < 3*segments/rescanShare || chosen[len(chosen)-1].footprint > 0 {
		t.Errorf("%d segments were chosen, the last being %+v", len(chosen), chosen[len(chosen)-1])
	}
}

func BenchmarkChoosing(b *testing.B) {
	for name, segments := range map[string]int{"20GiB": terabyteSegments / 50, "1TiB": terabyteSegments} {
		b.Run(name, func(b *testing.B) {
			m := newModel(segments)
			for b.Loop() {
				m.pass(b)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(m.cleaned), "ns/segment")
		})
	}
}
