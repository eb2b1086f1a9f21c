package pool

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/segment"
)

var writeFixtureFlag = flag.Bool("write-fixture", false, "make the fixture of the present format version, if there is none")

const fixtureVolumeBytes = 16*mib + 512

// fixtureContent is what a fixture must read as.
type fixtureContent struct {
	SHA256      map[string]string // by export
	UniqueBytes int64
	Settings    []string // from version 2 on
}

// settings lists what a pool keeps besides its content.
func (r *rig) settings() []string {
	s := r.Status()
	list := []string{fmt.Sprintf("pool %s: %d copies, %s, automatic defragmentation %v", s.PoolID, s.Copies, s.Compression, s.AutoDefrag)}
	for _, v := range r.Volumes() {
		list = append(list, fmt.Sprintf("%s: id %s, exclusive %v", v.Name, v.ID, v.Exclusive))
		snapshots, err := r.Snapshots(v.Name)
		r.must(err)
		for _, s := range snapshots {
			list = append(list, fmt.Sprintf("%s@%s: id %s, held %v", v.Name, s.Name, s.ID, s.Held))
		}
	}
	return list
}

func (r *rig) fixtureContent() fixtureContent {
	c := fixtureContent{SHA256: map[string]string{}, Settings: r.settings()}
	for _, image := range maps.Clone(r.catalog().Images()) {
		data, err := r.tryRead(image.Export(), 0, int(image.SizeBytes))
		r.must(err)
		c.SHA256[image.Export()] = fmt.Sprintf("%x", sha256.Sum256(data))
	}
	c.UniqueBytes = r.gc().UniqueBytes
	return c
}

func numbered(first, blocks int) []byte {
	data := make([]byte, blocks*BlockSize)
	for i := range blocks {
		copy(data[i*BlockSize:], fmt.Sprint("block ", first+i))
	}
	return data
}

// writeFixture leaves in a pool every structure that the format has.
func writeFixture(t *testing.T, dir string) {
	r := newRig(t, Options{}, 24*mib, 24*mib, 24*mib)
	r.must(r.SetCopies(r.ctx(), 2, nil))
	r.must(r.CreateVolume("base", fixtureVolumeBytes))
	r.must(errors.Join(r.tryWrite("base", 0, numbered(0, 1200)), r.tryWrite("base", 16*mib-3*BlockSize, noise(0, 4)[:3*BlockSize+512])))
	r.snapshot("base", "first")
	r.must(errors.Join(r.Clone("base", "first", "clone"), r.tryWrite("clone", 0, numbered(5000, 20)), r.tryWrite("clone", mib, make([]byte, 8*BlockSize))))
	r.snapshot("clone", "zombie")
	r.must(errors.Join(r.Clone("clone", "zombie", "grandchild"), r.DeleteSnapshot("clone", "zombie")))
	r.must(r.tryWrite("base", 10*mib, bytes.Repeat([]byte(fmt.Sprint(rand.New(rand.NewPCG(1, 0)).Perm(5000))), 2)))
	_, err := r.Recompress(r.ctx(), nil)
	r.must(err)
	for i := range 8 {
		r.must(r.tryWrite("base", int64(8-i)*7*BlockSize, numbered(6000+i, 1)))
	}
	at := r.ref("base", 0).Address
	_, errDrain := r.migrate(Migration{From: []string{r.stores.Members.Layout().Members[at.Device()-1].Name}, Range: &Range{Start: at.Offset(), End: at.Offset() + 1}})
	_, errDefrag := r.Defrag(r.ctx(), []string{"base"}, nil)
	r.must(errors.Join(errDrain, errDefrag, r.tryWrite("base", 8*mib, numbered(7000, 5)), r.core.Checkpoint()))
	r.must(errors.Join(r.SetAutoDefrag(false), r.HoldSnapshot("base", "first", true), r.SetExclusive("clone", true)))

	// One device misses some writes, and comes back.
	r.must(r.Close())
	all := r.disks
	r.disks = all[:2]
	r.open()
	r.must(errors.Join(r.tryWrite("clone", 4*mib, numbered(7500, 5)), r.Close()))
	r.disks = all
	r.open()
	r.must(r.SetCompression("zstd"))

	// The rest stays in the journal, which goes on into another segment.
	r.must(errors.Join(r.tryWrite("clone", 100, numbered(8000, 3)), r.stores.Log.Seal(segment.HasBlocks), r.tryWrite("base", 9*mib, numbered(10, 4))))
	_, err = r.CreateSnapshots([]SnapshotName{{Volume: "base", Name: "second"}, {Volume: "clone", Name: "second"}})
	r.must(errors.Join(err, r.ResizeVolume(r.ctx(), "clone", 3*mib+512), r.HoldSnapshot("clone", "second", true), r.SetExclusive("grandchild", true)))
	r.must(errors.Join(r.Rollback("base", "first"), r.RenameVolume("grandchild", "renamed"), r.tryWrite("base", 0, noise(9, 1))))

	r.must(os.MkdirAll(dir, 0o755))
	for i, disk := range r.disks {
		image := make([]byte, 24*mib)
		disk.Peek(image, 0)
		var packed bytes.Buffer
		w, _ := gzip.NewWriterLevel(&packed, gzip.BestCompression)
		_, err := w.Write(image)
		r.must(errors.Join(err, w.Close(), os.WriteFile(filepath.Join(dir, fmt.Sprintf("dev%d.gz", i+1)), packed.Bytes(), 0o644)))
	}
	content, err := json.MarshalIndent(r.fixtureContent(), "", "  ")
	r.must(errors.Join(err, os.WriteFile(filepath.Join(dir, "content.json"), append(content, '\n'), 0o644)))
}

// loadFixture returns a rig that has a fixture's disks, and has not been opened.
func loadFixture(t *testing.T, dir string) *rig {
	r := &rig{T: t, machine: simdisk.NewMachine(1)}
	paths, err := filepath.Glob(filepath.Join(dir, "dev*.gz"))
	r.must(err)
	for _, path := range paths {
		packed, err := os.ReadFile(path)
		r.must(err)
		unpacked, err := gzip.NewReader(bytes.NewReader(packed))
		r.must(err)
		image, err := io.ReadAll(unpacked)
		r.must(err)
		disk := r.machine.NewDisk(int64(len(image)))
		for off := 0; off < len(image); off += BlockSize {
			if page := image[off:][:BlockSize]; !block.IsZero(page) { // holes make copies cheap
				disk.Overwrite(page, int64(off))
			}
		}
		r.disks = append(r.disks, disk)
	}
	return r
}

// copy returns a rig that has copies of r's disks, and has not been opened.
func (r *rig) copy() *rig {
	twin := &rig{T: r.T, machine: r.machine}
	for _, disk := range r.disks {
		twin.disks = append(twin.disks, disk.Copy())
	}
	return twin
}

// TestFixtures opens a pool of every format version there has been.
func TestFixtures(t *testing.T) {
	for version := uint32(1); version <= label.FormatVersion; version++ {
		dir := filepath.Join("testdata", fmt.Sprint("format-", version))
		if _, err := os.Stat(dir); err != nil && version == label.FormatVersion {
			if !*writeFixtureFlag { // a format that is not released yet may still change
				dir = t.TempDir()
			}
			writeFixture(t, dir)
		}
		r := loadFixture(t, dir)
		slices.Reverse(r.disks)
		r.open()
		var want fixtureContent
		text, err := os.ReadFile(filepath.Join(dir, "content.json"))
		r.must(errors.Join(err, json.Unmarshal(text, &want)))
		r.expectFindings(false)
		if report, err := r.Scrub(r.ctx(), 0, nil); err != nil || report.BadBlocks > 0 {
			t.Errorf("version %d: scrub found %+v, %v", version, report, err)
		}
		if r.must(r.tryWrite("base", 2*mib, numbered(512, 100))); r.Counters().BlocksDeduplicated != 100 {
			t.Errorf("version %d: the index found %d of 100 blocks", version, r.Counters().BlocksDeduplicated)
		}
		if got := r.fixtureContent(); !maps.Equal(got.SHA256, want.SHA256) || got.UniqueBytes != want.UniqueBytes ||
			version > 1 && !slices.Equal(got.Settings, want.Settings) {
			t.Errorf("version %d reads as %+v; want %+v", version, got, want)
		}
		r.must(r.Close())
	}
}
