package reading

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/scatter"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

func TestAnEpochEndsWithItsEarlierReadersOnly(t *testing.T) {
	var e epochs
	early, advanced := e.enter(), make(chan struct{})
	go func() { e.advance(); close(advanced) }()
	for e.current.Load() == 0 {
		runtime.Gosched()
	}
	late := e.enter()
	defer late.RUnlock()
	if isClosed(advanced) {
		t.Error("it ended under a reader")
	}
	early.RUnlock()
	<-advanced
}

const testBlocks = 4 * blockmap.PageBlocks

// rig is a Reader over one disk, which holds one volume of testBlocks distinct blocks.
type rig struct {
	*Reader
	disk *simdisk.Disk
	want []byte
	refs []block.Ref
}

func newRig(t *testing.T, remote bool) *rig {
	r := &rig{disk: simdisk.NewMachine(1).NewDisk(32 << 20), want: make([]byte, testBlocks*block.Size)}
	r.disk.Remote = remote
	_, _ = rand.NewChaCha8([32]byte{}).Read(r.want)
	offers := []members.Offer{{Device: r.disk.Open()}}
	created := stores.Create(offers, stores.Config{Tuning: stores.Tuning{SegmentBytes: 256 << 10}})
	s, _, err := stores.Open(offers, stores.Options{})
	if err = errors.Join(created, err); err != nil {
		t.Fatal(err)
	}
	for plain := range slices.Chunk(r.want, block.Size) {
		fingerprint := new(block.Hasher).Fingerprint(plain)
		at, appendErr := s.Log.AppendBlock(plain, &fingerprint, block.Sum(plain))
		r.refs, err = append(r.refs, block.Ref{Address: at.Address, Sum: block.Sum(plain), Length: at.Length}), errors.Join(err, appendErr)
	}
	for first := 0; first < testBlocks; first += blockmap.PageBlocks {
		s.Map.Write(1, 1, block.Offset(first), make([]block.Ref, blockmap.PageBlocks), r.refs[first:][:blockmap.PageBlocks])
	}
	r.Reader = New(Env{Media: s.Media, Log: s.Log, Map: s.Map, Index: s.Index, Bad: s.Bad, Accounts: s.Accounts, Jobs: s.Jobs, Cache: &s.Blobs.Cache, CacheBytes: 64 << 20})
	if err = errors.Join(err, s.Log.Sync()); remote {
		err = errors.Join(err, r.ProvideCache())
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Jobs.Stop(); _ = r.Close() })
	return r
}

func (r *rig) read(t *testing.T, off, length int, noWait bool) error {
	var size atomic.Int64
	size.Store(int64(len(r.want)))
	zones := &scatter.Zones{Wanted: func() bool { return false }}
	stream, got := r.Open(blockmap.Ancestry{{Line: 1, CP: snapshot.Head}}, "v", &size, zones.Track(1)), make([]byte, length)
	defer stream.Close()
	err := stream.ReadAt(got, int64(off), noWait)
	if err == nil && !bytes.Equal(got, r.want[off:][:length]) {
		t.Fatalf("%d bytes at %d are wrong", length, off)
	}
	return err
}

func TestABadBlockFailsAloneUntilItIsWellAgain(t *testing.T) {
	r := newRig(t, false)
	bad := r.refs[5].Address
	r.disk.FlipBit(bad.Offset(), 0)
	if err := r.read(t, 5*block.Size+100, 1, false); !errors.Is(err, wire.ErrDamaged) || !r.Bad.Has(bad) || r.Errors.Load() != 1 {
		t.Errorf("got %v", err)
	}
	if err := errors.Join(r.read(t, 1, 5*block.Size-1, false), r.read(t, 6*block.Size, 3<<20+1, false)); err != nil {
		t.Error(err)
	}
	if differing, err := r.Compare(r.refs[:8], r.want, false); err != nil || !slices.Equal(differing, []allocator.Address{bad}) {
		t.Errorf("%v differ: %v", differing, err)
	}
	r.disk.FlipBit(bad.Offset(), 0)
	if err := r.read(t, 5*block.Size, block.Size, false); err != nil || r.Bad.Has(bad) {
		t.Errorf("it is still bad: %v", err)
	}
}

func TestARemoteBlockIsFetchedOnceUntilItsSegmentIsFreed(t *testing.T) {
	r := newRig(t, true)
	if err := r.read(t, 0, block.Size, true); !errors.Is(err, ErrWouldWait) {
		t.Errorf("a cold read that may not wait got %v", err)
	}
	for _, step := range []struct {
		freed []allocator.Extent
		reads int64
	}{{nil, 1}, {nil, 0}, {[]allocator.Extent{r.Log.Table.Extent(r.refs[0].Address)}, 1}} {
		r.AwaitReaders(step.freed)
		before := r.disk.Stats().Reads
		if err := r.read(t, 0, 8*block.Size, false); err != nil || r.disk.Stats().Reads-before != step.reads {
			t.Errorf("%d device reads, want %d: %v", r.disk.Stats().Reads-before, step.reads, err)
		}
	}
}
