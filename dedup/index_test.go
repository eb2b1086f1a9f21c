package dedup

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

const testSegmentBytes = 1 << 20

// rig is an index over a log on a simulated disk.
type rig struct {
	*testing.T
	*Index
	disk *simdisk.Disk
}

func newRig(t *testing.T, prefixBits int) *rig {
	const segments = 32
	r := &rig{T: t, disk: simdisk.NewMachine(1).NewDisk((1 + segments) * testSegmentBytes)}
	env := segment.Env{
		Media: new(media.Set), Space: allocator.New(testSegmentBytes), Table: segment.NewTable(testSegmentBytes),
		Secret: 42, Random: rand.New(rand.NewPCG(1, 0)).Uint64,
	}
	env.Media.Attach(1, "dev1", r.disk.Open())
	env.Space.Free(allocator.Span(allocator.At(1, testSegmentBytes), segments*testSegmentBytes))
	log, err := segment.Start(env)
	r.must(err)
	r.Index = New(NewTable(lsm.Env{Store: blob.NewMemory().Store, Random: rand.Uint64}), log, prefixBits)
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// numbered returns a block that depends only on its number, and its fingerprint.
func numbered(n int) ([]byte, *block.Fingerprint) {
	plain := make([]byte, block.Size)
	binary.LittleEndian.PutUint64(plain, uint64(n)+1)
	fingerprint := new(block.Hasher).Fingerprint(plain)
	return plain, &fingerprint
}

// append puts a block in the log without telling the index.
func (r *rig) append(n int) segment.Location {
	plain, fingerprint := numbered(n)
	l, err := r.log.AppendBlock(plain, fingerprint, block.Sum(plain))
	r.must(err)
	r.must(r.log.AppendRecord([]byte{1}, nil))
	return l
}

func (r *rig) store(n int) segment.Location {
	l := r.append(n)
	r.Insert(&l)
	return l
}

// checkpoint calls between at each of its stages.
func (r *rig) checkpoint(between func()) {
	r.must(r.log.Sync())
	cut := r.log.Cut()
	r.Freeze()
	between()
	r.log.Settle(cut.Growth)
	r.must(r.Flush())
	between()
	r.Thaw()
}

func (r *rig) seal() {
	r.must(r.log.Seal(segment.HasBlocks))
	r.checkpoint(func() {})
}

func (r *rig) compact() {
	_, err := r.table.CompactPartition(r.Context(), lsm.Key{}, lsm.MergeOptions{Reduce: r.Reducer(), PartitionRecords: 1 << 20}, nil)
	r.must(err)
}

// find looks some blocks up in one search, and gives 0 for a miss.
func (r *rig) find(usable func(*segment.Location) bool, numbers ...int) []allocator.Address {
	search := r.NewSearch(usable)
	defer search.Close()
	found := make([]allocator.Address, len(numbers))
	for i, n := range numbers {
		_, fingerprint := numbered(n)
		search.Prefetch([]block.Fingerprint{*fingerprint})
		if l := new(segment.Location); search.Find(fingerprint, l) {
			found[i] = l.Address
		}
	}
	return found
}

func anyCopy(*segment.Location) bool { return true }

func (r *rig) expect(numbers []int, want ...allocator.Address) {
	r.Helper()
	if got := r.find(anyCopy, numbers...); !slices.Equal(got, want) {
		r.Fatalf("blocks %v are found at %v, want %v", numbers, got, want)
	}
}

func TestSearchesMatchAMapHoweverPrefixesCollide(t *testing.T) {
	for _, prefixBits := range []int{3, 10, PrefixBits} {
		r, random := newRig(t, prefixBits), rand.New(rand.NewPCG(uint64(prefixBits), 0))
		var model [3000]allocator.Address
		probe := func() {
			first := random.IntN(len(model) - 3)
			other := random.IntN(len(model))
			r.expect([]int{first, first + 1, other, first + 2}, model[first], model[first+1], model[other], model[first+2])
		}
		for range 300 {
			first := random.IntN(len(model) - 20)
			for n := first; n < first+random.IntN(20); n++ {
				if model[n] == 0 {
					model[n] = r.store(n).Address
				}
			}
			switch probe(); random.IntN(12) {
			case 0, 1:
				r.checkpoint(probe)
			case 2:
				r.compact()
			}
		}
	}
}

func TestACopyThatIsTurnedDownIsPassedOver(t *testing.T) {
	r := newRig(t, PrefixBits)
	var copies []allocator.Address
	for range 2 {
		copies = append(copies, r.store(7).Address)
		r.seal()
	}
	for _, want := range append(copies, r.store(7).Address, 0) {
		if got := r.find(func(l *segment.Location) bool { return l.Address == want }, 7); got[0] != want {
			t.Errorf("found %v, want %v", got[0], want)
		}
	}
}

func TestAFreedSegmentGivesNoHitAndItsEntriesAreMergedAway(t *testing.T) {
	for name, free := range map[string]func(*segment.Table, allocator.Address){
		"free": func(table *segment.Table, at allocator.Address) { table.Remove(at) },
		"used again": func(table *segment.Table, at allocator.Address) {
			table.Update(at, func(i *segment.Info) { i.Salt = ^i.Salt })
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, PrefixBits)
			gone := r.store(1)
			r.seal()
			kept := r.store(2)
			r.seal()
			r.expect([]int{1, 2}, gone.Address, kept.Address) // caches the summaries
			free(r.log.Table, gone.Page.Segment)
			r.expect([]int{1, 2}, 0, kept.Address)
			if r.compact(); r.table.Stats().Records != 1 {
				t.Errorf("%d entries are left", r.table.Stats().Records)
			}
		})
	}
}

func TestASearchReadsOnInASummaryUnlessItIsVacated(t *testing.T) {
	r := newRig(t, PrefixBits)
	first, second := r.store(1), r.append(2)
	r.seal()
	r.expect([]int{2, 1, 2}, 0, first.Address, second.Address)
	r.log.Table.Update(first.Address, func(i *segment.Info) { i.Flags |= segment.Vacated })
	r.expect([]int{1, 2}, first.Address, 0)
}

func TestARewriteCountsOnceItIsApplied(t *testing.T) {
	r := newRig(t, PrefixBits)
	old := r.store(1)
	r.seal()
	moved, unknown := r.append(1), r.append(2)
	r.seal()
	unknown.Fingerprint = block.Fingerprint{}
	rewrite := r.NewRewrite()
	rewrite.Insert(&moved)
	rewrite.Insert(&unknown)
	rewrite.Delete(&old)
	r.expect([]int{1}, old.Address)
	r.must(rewrite.Apply())
	r.expect([]int{1}, moved.Address)
	if r.compact(); r.table.Stats().Records != 1 {
		t.Errorf("%d entries are left", r.table.Stats().Records)
	}
}

func TestATwinIsAnotherCopyThatProvesRight(t *testing.T) {
	r := newRig(t, PrefixBits)
	var copies [4]allocator.Address
	for i := range copies {
		copies[i] = r.store(1).Address
		r.seal()
	}
	wanted, rotten, listed, good := copies[0], copies[1], copies[2], copies[3]
	r.disk.FlipBit(rotten.Offset()+100, 0)
	bad := segment.NewBadBlocks(r.log.Table, func(allocator.Address, error) {})
	bad.Add(listed, nil)
	summary, err := r.log.Summary(r.log.Table.Extent(wanted).Start)
	r.must(err)
	want, _ := numbered(1)
	plain := make([]byte, block.Size)
	if twin, ok := r.Twin(wanted, summary, bad, plain); !ok || twin != (block.Ref{Address: good, Sum: block.Sum(want), Length: block.Size}) || !bytes.Equal(plain, want) {
		t.Errorf("the twin is %v (%v), want the one at %v", twin, ok, good)
	}
	if twin, ok := r.Twin(wanted, nil, bad, plain); ok {
		t.Errorf("without a summary the twin is %v", twin)
	}
	r.disk.FlipBit(good.Offset(), 0)
	if twin, ok := r.Twin(wanted, summary, bad, plain); ok {
		t.Errorf("with no good copy the twin is %v", twin)
	}
}

func TestTheWriteStoreKeepsTheLastOfEachFingerprint(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var s writeStore
	for range 2 {
		model := map[block.Fingerprint]segment.Location{}
		for i := range 5000 {
			// Many fingerprints differ only beyond the part that is hashed.
			var l, got segment.Location
			l.Fingerprint[0], l.Fingerprint[1], l.Fingerprint[31], l.Address = byte(random.Uint32()), byte(random.IntN(3)), byte(random.IntN(4)), allocator.Address(i)
			if want, known := model[l.Fingerprint]; s.get(&l.Fingerprint, &got) != known || got != want {
				t.Fatalf("found %v, want %v", got, want)
			}
			s.put(&l)
			model[l.Fingerprint] = l
		}
		s.reset()
	}
}

func TestASearchThatMayNotWaitNeverMissesSilently(t *testing.T) {
	const blocks = 2000
	r := newRig(t, PrefixBits)
	var stored [blocks]allocator.Address
	for n := range stored {
		stored[n] = r.store(n).Address
	}
	r.seal()
	hits, waits := 0, 0
	for n, want := range stored {
		search := r.NewSearch(anyCopy)
		search.NoWait = true
		_, fingerprint := numbered(n)
		var l segment.Location
		switch found := search.Find(fingerprint, &l); {
		case found && l.Address == want:
			hits++
		case !found && search.GaveUp: // the simulated page cache misses at random
			waits++
		default:
			t.Fatalf("block %d is found at %v (%v), want %v", n, l.Address, found, want)
		}
		search.Close()
	}
	if hits < blocks/2 || waits == 0 {
		t.Errorf("%d hits, and %d searches gave up", hits, waits)
	}
}
