package redundancy

import (
	"bytes"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

const page = allocator.PageBytes

// rig is three devices that hold the same two pages at their start.
type rig struct {
	media *media.Set
	disks []*simdisk.Disk
	want  []byte
	at    Placement
}

func newRig(t *testing.T) *rig {
	r := &rig{media: new(media.Set), want: bytes.Repeat([]byte("good"), 2*page/4), at: Copies(allocator.At(1, 0), allocator.At(2, 0), allocator.At(3, 0))}
	machine := simdisk.NewMachine(1)
	for id := range allocator.DeviceID(3) {
		r.disks = append(r.disks, machine.NewDisk(1<<20))
		r.media.Attach(id+1, "dev", r.disks[id].Open())
	}
	if err := r.at.Write(r.media, r.want); err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *rig) read(t *testing.T, effort Effort, pieces ...Piece) Outcome {
	got := make([]byte, len(r.want))
	o := Read(r.media, got, pieces, effort, func() error {
		if !bytes.Equal(got, r.want) {
			return wire.ErrChecksum
		}
		return nil
	})
	if o.Lost == nil && !bytes.Equal(got, r.want) {
		t.Fatal("wrong bytes passed for good")
	}
	return o
}

func TestReadFindsWhatIsGoodAndMendsTheRest(t *testing.T) {
	flip := func(d *simdisk.Disk, off int64) { d.FlipBit(off, 0) }
	fail := func(d *simdisk.Disk, off int64) { d.SetUnreadable(off, 1) }
	for name, c := range map[string]struct {
		harm       func(d []*simdisk.Disk)
		weak, lost bool
	}{
		"all are good":     {harm: func([]*simdisk.Disk) {}},
		"the first is bad": {harm: func(d []*simdisk.Disk) { flip(d[0], 5) }, weak: true},
		"the last is bad":  {harm: func(d []*simdisk.Disk) { fail(d[2], page) }, weak: true},
		"none is whole":    {harm: func(d []*simdisk.Disk) { flip(d[0], 0); flip(d[0], page); fail(d[1], 0); fail(d[2], page) }, weak: true},
		"all are bad":      {harm: func(d []*simdisk.Disk) { flip(d[0], 0); flip(d[1], 1); fail(d[2], 2) }, weak: true, lost: true},
	} {
		r := newRig(t)
		c.harm(r.disks)
		whole := Piece{r.at, 2 * page}
		for _, effort := range []Effort{UntilGood, Inspect, Mend} {
			if o := r.read(t, effort, whole); (o.Lost != nil) != c.lost || effort != UntilGood && (o.Weak != nil) != c.weak {
				t.Errorf("%s, with effort %d: %+v", name, effort, o)
			}
		}
		if o := r.read(t, Glance, whole); (o != Outcome{}) != c.lost {
			t.Errorf("%s, after mending: %+v", name, o)
		}
	}
}

func TestOnlyTheDeviceThatGaveWrongBytesIsBlamed(t *testing.T) {
	r := newRig(t)
	r.disks[1].FlipBit(0, 0)
	r.disks[2].FlipBit(0, 0)
	r.media.Promote(3, media.Behind)
	piece := Piece{r.at.DoubtingStale(r.media), 2 * page}
	r.read(t, Glance, piece)
	r.read(t, Inspect, piece)
	for id, want := range map[allocator.DeviceID]uint64{1: 0, 2: 1, 3: 0} {
		if got := r.media.Health(id).Checksum; got != want {
			t.Errorf("device %d has %d checksum errors; want %d", id, got, want)
		}
	}
}

func TestOneBadDeviceUnderPagesOfEveryCopyLosesNothing(t *testing.T) {
	r := newRig(t)
	r.disks[0].Overwrite(make([]byte, 2*page), 0)
	first, second := Copies(allocator.At(1, 0), allocator.At(2, 0)), Copies(allocator.At(2, page), allocator.At(1, page))
	if o := r.read(t, UntilGood, Piece{first, page}, Piece{second, page}); o.Lost != nil {
		t.Error(o.Lost)
	}
}

func TestAShapeSaysWhatIsLeftWithoutSomeDevices(t *testing.T) {
	three := Copies(allocator.At(1, 1<<20), allocator.At(2, 2<<20), allocator.At(3, 3<<20))
	not := func(gone ...allocator.DeviceID) func(allocator.DeviceID) bool {
		return func(id allocator.DeviceID) bool { return !slices.Contains(gone, id) }
	}
	for name, c := range map[string]struct {
		at     Placement
		counts func(allocator.DeviceID) bool
		want   int
	}{
		"all there":            {three, nil, 3},
		"one gone":             {three, not(2), 2},
		"one void":             {three.WithoutDevice(1), nil, 2},
		"one void, others out": {three.WithoutDevice(1), not(2, 3), 0},
		"two on one device":    {Copies(allocator.At(1, 0), allocator.At(1, page)), nil, 1},
	} {
		var w wire.Writer
		c.at.Mirrors().Encode(&w, false)
		stored := DecodeMirrors(wire.NewReader(w.Data), false).Of(c.at.Starts()[0])
		if got := stored.Shape().Strength(c.counts); got != c.want || stored != c.at {
			t.Errorf("%s: the strength of %+v is %d; want %d", name, stored, got, c.want)
		}
	}
}

func TestAPoolStaysWritableWhileDevicesAreOut(t *testing.T) {
	for _, c := range []struct {
		policy                      Policy
		working, out, least, wanted int
	}{
		{Policy{2, 2}, 3, 0, 2, 2}, {Policy{2, 2}, 2, 1, 1, 2}, {Policy{2, 2}, 1, 1, 1, 1}, {Policy{3, 1}, 3, 0, 1, 3}, {Policy{3, 3}, 2, 0, 2, 2},
	} {
		if s := c.policy.Spread(c.working, c.out); s.Least != c.least || s.Wanted != c.wanted {
			t.Errorf("%+v gives %+v", c, s)
		}
	}
}
