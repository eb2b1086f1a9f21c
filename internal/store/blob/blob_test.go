package blob

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

const (
	page         = allocator.PageBytes
	segmentBytes = 16 * page
	deviceBytes  = 8 * segmentBytes
)

// newStore returns a store on simulated disks, for a pool that keeps some copies.
func newStore(devices, copies int) (*Store, []*simdisk.Disk) {
	m, space, machine := new(media.Set), allocator.New(segmentBytes), simdisk.NewMachine(1)
	var disks []*simdisk.Disk
	for id := range allocator.DeviceID(devices) {
		disks = append(disks, machine.NewDisk(deviceBytes))
		m.Attach(id+1, "dev", disks[id].Open())
		space.Free(allocator.Span(allocator.At(id+1, 0), deviceBytes))
	}
	space.SetSpread(allocator.Spread{Least: copies, Wanted: copies, Devices: devices})
	return NewStore(m, space), disks
}

// fill appends random pages to b, and returns them.
func fill(t *testing.T, b *Blob, pages int) []byte {
	t.Helper()
	data := make([]byte, pages*page)
	_, _ = rand.NewChaCha8([32]byte{byte(pages), byte(b.Size() / page)}).Read(data) // cannot fail
	if err := b.Append(data); err != nil {
		t.Fatal(err)
	}
	return data
}

func TestHowManyCopiesABlobGets(t *testing.T) {
	for _, c := range []struct {
		devices, copies int
		want            [3]int
	}{
		{1, 1, [...]int{Plain: 1, Useful: 1, Vital: 2}},
		{3, 1, [...]int{Plain: 1, Useful: 1, Vital: 2}},
		{2, 2, [...]int{Plain: 2, Useful: 2, Vital: 2}},
		{3, 2, [...]int{Plain: 2, Useful: 3, Vital: 3}},
	} {
		s, _ := newStore(c.devices, c.copies)
		if got := [...]int{s.Create(Plain).Copies(), s.Create(Useful).Copies(), s.Create(Vital).Copies()}; got != c.want {
			t.Errorf("%+v: %v", c, got)
		}
	}
}

func TestAnyRangeOfAScatteredBlobReadsBack(t *testing.T) {
	s, _ := newStore(2, 2)
	b, between := s.Create(Plain), s.Create(Plain)
	var want []byte
	for _, pages := range []int{1, 3, 40, 2} {
		want = append(want, fill(t, b, pages)...)
		fill(t, between, 1)
	}
	for _, e := range b.Extents() {
		if e.End > s.space.Segment(e.Start).End {
			t.Errorf("%v spans two segments", e)
		}
	}
	random := rand.New(rand.NewPCG(1, 0))
	for range 200 {
		off := random.IntN(len(want))
		got := make([]byte, 1+random.IntN(len(want)-off))
		if err := b.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, want[off:off+len(got)]) {
			t.Fatalf("%d bytes at %d are wrong (%v)", len(got), off, err)
		}
	}
	for _, off := range []int64{-1, b.Size() - 1} {
		if err := b.ReadAt(make([]byte, 2), off); !errors.Is(err, wire.ErrDamaged) {
			t.Errorf("a read at %d: %v", off, err)
		}
	}
}

func TestABadCopyIsMendedFromAGoodOne(t *testing.T) {
	s, disks := newStore(2, 2)
	b := s.Create(Plain)
	want, got, first := fill(t, b, 1), make([]byte, page), b.Extents()[0].Start
	disks[first.Device()-1].FlipBit(first.Offset(), 0)
	o := b.Read(got, 0, b.Recovery(), func() error {
		if !bytes.Equal(got, want) {
			return wire.ErrChecksum
		}
		return nil
	})
	if disks[first.Device()-1].Peek(got, first.Offset()); o.Lost != nil || o.Weak == nil || !bytes.Equal(got, want) {
		t.Errorf("%+v; mended: %v", o, bytes.Equal(got, want))
	}
	withoutOne := func(id allocator.DeviceID) bool { return id != 1 }
	if all, some := s.BytesBelow(2, nil), s.BytesBelow(2, withoutOne); all != 0 || some != page {
		t.Errorf("%d bytes lack a copy, and %d without a device", all, some)
	}
}

func TestOnlyAnAbandonedBlobsSpaceIsReusedBeforeACheckpoint(t *testing.T) {
	s, _ := newStore(1, 1)
	roomForOne := func() error {
		b := s.Create(Plain)
		defer b.Abandon()
		return b.Append(make([]byte, deviceBytes))
	}
	if err := errors.Join(roomForOne(), roomForOne()); err != nil {
		t.Fatal(err)
	}
	b := s.Create(Plain)
	fill(t, b, 1)
	b.Release()
	if err := roomForOne(); !errors.Is(err, ErrNoSpace) {
		t.Errorf("before the checkpoint: %v", err)
	}
	s.space.Release(s.space.Mark())
	if err := roomForOne(); err != nil || s.Bytes(0) != 0 {
		t.Errorf("after it: %v; %d bytes are held", err, s.Bytes(0))
	}
}

func TestADecodedBlobClaimsItsSpaceOnce(t *testing.T) {
	s, _ := newStore(2, 2)
	b := s.Create(Plain)
	fill(t, b, 20)
	var w wire.Writer
	b.Encode(&w)
	reopened, _ := newStore(2, 2)
	got := reopened.Decode(wire.NewReader(w.Data), Plain)
	if err := reopened.ClaimAll(); err != nil || !slices.Equal(got.Extents(), b.Extents()) || reopened.Bytes(2) != 20*page {
		t.Errorf("%v, want %v; %d bytes held (%v)", got.Extents(), b.Extents(), reopened.Bytes(2), err)
	}
	twice, _ := newStore(2, 2)
	twice.Decode(wire.NewReader(w.Data), Plain)
	twice.Decode(wire.NewReader(w.Data), Plain)
	if err := twice.ClaimAll(); !errors.Is(err, wire.ErrDamaged) {
		t.Errorf("two blobs in one place: %v", err)
	}
}

func TestImpossibleBlobsAreRefused(t *testing.T) {
	first := uint64(allocator.At(1, 0)) / page
	for name, numbers := range map[string][]uint64{
		"no copy":                   {0},
		"an empty extent":           {1, 1, first, 0},
		"an extent in two segments": {1, 1, first + 15, 2},
		"copies of two lengths":     {2, 1, first, 1, 1, first + 1, 2},
	} {
		var w wire.Writer
		wire.Put(&w, numbers...)
		s, _ := newStore(1, 1)
		r := wire.NewReader(w.Data)
		if s.Decode(r, Plain); r.Err() == nil {
			t.Errorf("%s is accepted", name)
		}
	}
}
