package core

import (
	"bytes"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/manifest"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

const mib, simSegmentBytes = 1 << 20, 64 << 10

func membersOf(disk *simdisk.Disk) []members.Offer { return []members.Offer{{Device: disk.Open()}} }

var fuzzOptions = Options{Tuning: Tuning{SegmentBytes: simSegmentBytes}}

// fuzzPool returns a small open pool with some history.
func fuzzPool(t testing.TB) (*Core, *simdisk.Disk) {
	disk := simdisk.NewMachine(1).NewDisk(4 * mib)
	options := fuzzOptions
	var n uint64
	options.Random = func() uint64 { n++; return n } // the seeds must fit each run's pool
	err := Create(membersOf(disk), Config{Tuning: options.Tuning})
	p, _ := Open(membersOf(disk), options)
	if err != nil || p == nil || p.Change(catalog.Op{Kind: catalog.Create, Volume: "v", SizeBytes: mib}) != nil {
		t.Fatal("no pool", err)
	}
	d, _ := p.OpenDisk("v")
	_, errWrite := d.WriteAt(bytes.Repeat([]byte("some text "), 1500), 0)
	_, errSnapshot := p.CreateSnapshots([]SnapshotName{{"v", "s"}})
	if errWrite != nil || errSnapshot != nil || d.Close() != nil || p.Checkpoint() != nil {
		t.Fatal("no history", errWrite, errSnapshot)
	}
	return p, disk
}

// readAll may fail, but a read that succeeds has passed its checksum.
func readAll(t *testing.T, p *Core) {
	for _, v := range p.Volumes() {
		if d, err := p.OpenDisk(v.Name); err == nil {
			if n, err := d.ReadAt(make([]byte, min(v.SizeBytes, 8*block.Size)), 0); err == nil && n == 0 {
				t.Error("a read gave neither bytes nor an error")
			}
		}
	}
	p.Jobs.Stop()
}

// FuzzManifest commits its input, with valid checksums, as the root or as one
// of the parts of a checkpoint, and opens the pool.
func FuzzManifest(f *testing.F) {
	p, _ := fuzzPool(f)
	for i, part := range p.stored.all() {
		data, _ := part.Read()
		f.Add(uint8(i), data)
	}
	f.Fuzz(func(t *testing.T, which uint8, data []byte) {
		p, disk := fuzzPool(t)
		parts := p.stored.all()
		part, err := manifest.Write(p.Blobs, data)
		if err != nil {
			return
		}
		record := label.Record{Mark: label.Mark{Sequence: 1000}}
		if i := int(which) % len(parts); i == 0 {
			record.Root, _, err = manifest.WriteRoot(p.Blobs, data, label.MaxRootBytes)
		} else {
			*parts[i] = *part
			record.Root, _, err = p.writeRoot(&frozen{cut: p.Log.Cut()})
		}
		if err != nil || p.Members.Layout().Members[0].WriteRecord(p.Media, record) != nil {
			return
		}
		if p, err = Open(membersOf(disk), fuzzOptions); err == nil {
			readAll(t, p)
		}
	})
}

func FuzzJournalRecord(f *testing.F) {
	f.Add(appendRemapRecord(nil, 1, 3, []block.Ref{{}, {Address: allocator.At(1, simSegmentBytes+64), Length: 100}}))
	f.Add(catalogRecord(catalog.Op{Kind: catalog.Clone, Volume: "v", Snapshot: "s", NewVolume: "c"}))
	f.Add(survivorsRecord([]segment.Entered{{Segment: allocator.At(1, 40*simSegmentBytes), Info: segment.Info{State: segment.Sealed}}}))
	f.Fuzz(func(t *testing.T, record []byte) {
		p, _ := fuzzPool(t)
		_ = (&replayer{Core: p, ancestries: map[snapshot.Line]blockmap.Ancestry{}}).redo(record)
		readAll(t, p)
	})
}
