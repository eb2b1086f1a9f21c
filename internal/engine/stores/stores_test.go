package stores

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/manifest"
	"dedupvol/internal/store/wire"
)

const segmentBytes = 64 << 10

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func offer(disks ...*simdisk.Disk) (offers []members.Offer) {
	for _, disk := range disks {
		offers = append(offers, members.Offer{Device: disk.Open()})
	}
	return offers
}

// tuning makes every run's pool alike, so that a fuzzer's seeds fit it.
func tuning() Tuning {
	var n uint64
	return Tuning{SegmentBytes: segmentBytes, Random: func() uint64 { n++; return n }}
}

func newPool(t testing.TB, copies int) (disks []*simdisk.Disk) {
	for machine := simdisk.NewMachine(1); len(disks) < 2; {
		disks = append(disks, machine.NewDisk(4<<20))
	}
	must(t, Create(offer(disks...), Config{Copies: copies, Compression: "s2", Tuning: tuning()}))
	return disks
}

// reopen opens a pool, lets change at it, and commits the result.
func reopen(t testing.TB, disks []*simdisk.Disk, change func(*Stores, *Opening)) {
	s, o, err := Open(offer(disks...), Options{Tuning: tuning()})
	must(t, err)
	change(s, o)
	must(t, s.Commit(checkpointOf(s, o)))
}

func checkpointOf(s *Stores, o *Opening) *Checkpoint {
	return &Checkpoint{Cut: s.Log.Cut(), Tree: o.Catalog.Tree, Catalog: o.Catalog.Encode(), Settings: s.Settings(), Lineage: o.Lineage, Clean: true}
}

// laterField is a field with a tag that this build does not know.
const laterField = "\x63\x05later"

// withLaterField replaces the empty fields that end at some distance from the end of data.
func withLaterField(data []byte, fromEnd int) *wire.Reader {
	end := len(data) - fromEnd
	return wire.NewReader(slices.Concat(data[:end-1], []byte{byte(len(laterField))}, []byte(laterField), data[end:]))
}

func TestWhatALaterBuildStoredIsKept(t *testing.T) {
	const laterPart = 99
	disks := newPool(t, 1)
	reopen(t, disks, func(s *Stores, o *Opening) {
		s.settings.Load().unknown, s.stored.foreign[laterPart] = laterField, []byte(laterField)
		apply, err := o.Catalog.Prepare(catalog.Op{Kind: catalog.Create, Volume: "v", SizeBytes: 1})
		must(t, errors.Join(err, apply()))
		o.Catalog.Volumes(false)[0].Charge = catalog.Charge{} // so that the volume has no fields
		const volumeFields = 1                                // only the count of snapshots follows
		o.Catalog, err = catalog.Decode(withLaterField(o.Catalog.Encode(), volumeFields), o.Catalog.Tree)
		must(t, err)
		chunk := s.Segments.Chunks()[0]
		var whole wire.Writer
		s.Segments.TakeChanges(chunk, new(wire.Writer), &whole)
		must(t, s.Segments.DecodeChunk(chunk, withLaterField(whole.Data, 0)))
		var w wire.Writer
		s.Members.Layout().EncodeDevices(&w)
		layout, err := members.DecodeDevices(withLaterField(w.Data, 0), segmentBytes)
		must(t, err)
		s.Members.Publish(layout)
		s.RewriteManifestNext()
	})
	reopen(t, disks, func(s *Stores, _ *Opening) { s.RewriteManifestNext() })
	reopen(t, disks, func(s *Stores, _ *Opening) {
		kept := 0
		for _, part := range s.stored.all() {
			data, err := part.Read()
			must(t, err)
			kept += bytes.Count(data, []byte(laterField))
		}
		if kept != 5 {
			t.Errorf("%d of 5 were kept: those of the settings, a device, a volume and a segment, and a part", kept)
		}
	})
}

func TestAFeatureIsListedOnlyWhileItIsUsed(t *testing.T) {
	disks := newPool(t, 1)
	for _, step := range []struct {
		listed []wire.Feature
		use    bool
	}{{nil, true}, {[]wire.Feature{wire.VerifiedDuplicates}, false}, {nil, false}} {
		reopen(t, disks, func(s *Stores, o *Opening) {
			if !slices.Equal(o.Features, step.listed) {
				t.Errorf("the features are %q; want %q", o.Features, step.listed)
			}
			must(t, s.SetSettings(Settings{Compression: block.S2, VerifyDuplicates: step.use}))
		})
	}
}

func TestAnUnknownFeatureIsRefusedByName(t *testing.T) {
	disks := newPool(t, 1)
	s, o, err := Open(offer(disks...), Options{})
	must(t, err)
	o.Sequence, o.Features = o.Sequence+2, []wire.Feature{wire.VerifiedDuplicates, "time-travel"}
	must(t, s.Members.Layout().Members[0].WriteRecord(s.Media, o.Record))
	before := disks[0].Stats().Writes + disks[1].Stats().Writes
	for _, options := range []Options{{}, {Degraded: true}} {
		if _, _, err := Open(offer(disks...), options); err == nil || !strings.Contains(err.Error(), `the feature "time-travel"`) {
			t.Errorf("got %v", err)
		}
	}
	if disks[0].Stats().Writes+disks[1].Stats().Writes != before {
		t.Error("the refusal wrote to the pool")
	}
}

func TestADeviceMayBeMissingOnlyIfTheOthersHoldEverything(t *testing.T) {
	for copies, want := range map[int]bool{1: false, 2: true} {
		disks := newPool(t, copies)
		if s, _, err := Open(offer(disks[0]), Options{}); (err == nil) != want || want && (guard{s}).CanLose(1) {
			t.Errorf("with %d copies: %v", copies, err)
		}
		s, _, err := Open(offer(disks...), Options{})
		if must(t, err); (guard{s}).CanLose(1) != want {
			t.Errorf("with %d copies, dev1 may be lost: %v", copies, !want)
		}
	}
}

// FuzzManifest commits its input, with valid checksums, as the root or as one of the parts
// of a checkpoint. The pool must then open with a usable layout, or fail cleanly.
func FuzzManifest(f *testing.F) {
	withVolume := func(t testing.TB) ([]*simdisk.Disk, *Stores, *Opening) {
		disks := newPool(t, 1)
		reopen(t, disks, func(_ *Stores, o *Opening) {
			for _, op := range []catalog.Op{{Kind: catalog.Create, Volume: "v", SizeBytes: 1}, {Kind: catalog.TakeSnapshot, Volume: "v", Snapshot: "s"}} {
				apply, err := o.Catalog.Prepare(op)
				must(t, errors.Join(err, apply()))
			}
		})
		s, o, err := Open(offer(disks...), Options{Tuning: tuning()})
		must(t, err)
		return disks, s, o
	}
	_, s, _ := withVolume(f)
	for i, part := range s.stored.all() {
		data, _ := part.Read()
		f.Add(uint8(i), data)
	}
	f.Fuzz(func(t *testing.T, which uint8, data []byte) {
		disks, s, o := withVolume(t)
		parts := s.stored.all()
		part, err := manifest.Write(s.Blobs, data)
		if err != nil {
			return
		}
		record := label.Record{Mark: label.Mark{Sequence: 1000}}
		if i := int(which) % len(parts); i == 0 {
			record.Root, _, err = manifest.WriteRoot(s.Blobs, data, label.MaxRootBytes)
		} else {
			*parts[i] = *part
			record.Root, _, err = s.writeRoot(checkpointOf(s, o))
		}
		for _, m := range s.Members.Layout().Members {
			err = errors.Join(err, m.WriteRecord(s.Media, record))
		}
		if err != nil {
			return
		}
		if s, _, err = Open(offer(disks...), Options{}); err == nil && len(s.Members.Layout().Members) == 0 {
			t.Error("a pool opened with no device")
		}
	})
}
