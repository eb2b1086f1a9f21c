package label

import (
	"errors"
	"strings"
	"testing"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/parallel"
	"dedupvol/internal/store/wire"
)

var testLabel = Label{Pool: PoolID{1, 2}, Serial: 3, ID: 4, Name: "dev4", SizeBytes: 16<<20 + 777, SegmentBytes: 1 << 20}

func labelled(t testing.TB) (*simdisk.Disk, device.Device) {
	disk := simdisk.NewMachine(1).NewDisk(testLabel.SizeBytes)
	d := disk.Open()
	if err := testLabel.Write(d); err != nil {
		t.Fatal(err)
	}
	return disk, d
}

func TestEitherEndSuffices(t *testing.T) {
	for _, lost := range areas(testLabel.SizeBytes) {
		disk, d := labelled(t)
		var m media.Set
		m.Attach(testLabel.ID, testLabel.Name, d)
		for sequence := range uint64(3) {
			if err := testLabel.WriteRecord(&m, Record{Mark: Mark{sequence + 1, 9}, Root: []byte("root")}); err != nil {
				t.Fatal(err)
			}
		}
		disk.Overwrite(make([]byte, AreaBytes), lost)
		if got, err := Read(d); got != testLabel || err != nil || testLabel.Intact(d, wire.Latest) {
			t.Errorf("without the area at %d: %+v, %v", lost, got, err)
		}
		if ring := testLabel.ReadRing(d); ring.Last.Sequence != 3 || ring.Copies != 1 || !ring.Covers(Mark{3, 9}) || ring.Covers(Mark{3, 8}) || ring.Covers(Mark{4, 9}) {
			t.Errorf("without the area at %d: %+v", lost, ring)
		}
	}
}

func TestAGrownDeviceSurvivesABadFirstSector(t *testing.T) {
	disk, d := labelled(t)
	if err := d.Resize(2 * testLabel.SizeBytes); err != nil {
		t.Fatal(err)
	}
	disk.SetUnreadable(0, 512)
	if got, err := Read(d); got != testLabel || err != nil {
		t.Fatalf("%+v, %v", got, err)
	}
}

func TestNewerFormatIsNamed(t *testing.T) {
	disk, d := labelled(t)
	disk.Overwrite(seal(FormatVersion+1, []byte("anything"), 0), 0)
	if _, err := Read(d); !errors.Is(err, NewerError{FormatVersion + 1}) {
		t.Fatalf("got %v", err)
	}
}

func TestLargestLabelFitsASector(t *testing.T) {
	var w wire.Writer
	Label{Pool: PoolID{1 << 63, 1 << 63}, Serial: 1 << 63, ID: 4094, Name: strings.Repeat("n", 128), SizeBytes: 1 << 51, SegmentBytes: MaxSegmentBytes}.Encode(&w)
	if n := envelopeHead + len(w.Data) + 8; n > 512 {
		t.Fatalf("%d bytes", n)
	}
}

// FuzzLabel seals its input, so that it reaches the decoder.
func FuzzLabel(f *testing.F) {
	var w wire.Writer
	testLabel.Encode(&w)
	f.Add(w.Data)
	f.Fuzz(func(t *testing.T, body []byte) {
		disk, d := labelled(t)
		disk.Overwrite(seal(FormatVersion, body[:min(len(body), maxBodyBytes)], 0), 0)
		l, err := Read(d)
		if usable := l.Usable(); err != nil || usable.Start >= usable.End || usable.End.Device() != l.ID || usable.End.Offset() > l.SizeBytes-AreaBytes {
			t.Fatalf("label %+v, %v", l, err)
		}
	})
}

func FuzzCheckpointRecord(f *testing.F) {
	f.Add([]byte{5, 6, 1, 2, 'a', 'b', 0})
	f.Fuzz(func(t *testing.T, body []byte) {
		disk, d := labelled(t)
		disk.Overwrite(seal(FormatVersion, body[:min(len(body), maxBodyBytes)], testLabel.seed()), firstRecordPage*pageBytes)
		if ring := testLabel.ReadRing(d); len(ring.Last.Root) > len(body) || !ring.Covers(ring.Last.Mark) && ring.Last.Sequence > 0 {
			t.Fatalf("ring %+v", ring)
		}
	})
}

// readCounter counts reads, and spoils the bytes of the first few.
type readCounter struct {
	device.Device
	reads, spoiled int
}

func (d *readCounter) ReadAt(p []byte, off int64) error {
	if d.reads++; d.reads <= d.spoiled {
		clear(p)
		return nil
	}
	return d.Device.ReadAt(p, off)
}

func TestPreloadReadsEachEndAtMostTwice(t *testing.T) {
	for _, trial := range []struct {
		name      string
		spoiled   int
		badSector bool
	}{{"sound", 0, false}, {"a passing fault", 2, false}, {"a bad sector", 0, true}} {
		disk, d := labelled(t)
		var m media.Set
		m.Attach(testLabel.ID, testLabel.Name, d)
		if err := testLabel.WriteRecord(&m, Record{Mark: Mark{1, 9}}); err != nil {
			t.Fatal(err)
		}
		if trial.badSector {
			disk.SetUnreadable(markPage*pageBytes, 512)
		}
		counter := &readCounter{Device: d, spoiled: trial.spoiled}
		areas := Preload(counter, parallel.InTurn{})
		got, err := Read(areas)
		_, _, rollErr := testLabel.ReadRolls(areas)
		if ring := testLabel.ReadRing(areas); got != testLabel || err != nil || rollErr != nil || ring.Copies != 2 || !testLabel.Intact(areas, wire.Latest) {
			t.Errorf("%s: %+v, %v, %v, %+v", trial.name, got, err, rollErr, ring)
		}
		if !trial.badSector && counter.reads > 4 {
			t.Errorf("%s: %d reads", trial.name, counter.reads)
		}
	}
}
