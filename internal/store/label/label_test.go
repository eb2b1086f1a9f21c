package label

import (
	"errors"
	"strings"
	"testing"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

var testLabel = Label{PoolID{1, 2}, 3, 4, "dev4", 16<<20 + 777, 1 << 20}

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
	Label{PoolID{1 << 63, 1 << 63}, 1 << 63, 4094, strings.Repeat("n", 128), 1 << 51, MaxSegmentBytes}.Encode(&w)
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
