package pool

import (
	"encoding/binary"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"dedupvol/internal/store/label"
)

// labelFormats returns the format version in the first label of each disk.
func (r *rig) labelFormats() (versions []uint32) {
	for _, disk := range r.disks {
		var envelope [12]byte
		disk.Peek(envelope[:], 0)
		versions = append(versions, binary.LittleEndian.Uint32(envelope[8:]))
	}
	return versions
}

// TestAnUpgradeLosesNothingAtAnyCrashPoint takes pools that the releases left with a journal.
// The "migrating" ones hold the same volumes with a migration under way, and in version 2
// with dev3 out.
func TestAnUpgradeLosesNothingAtAnyCrashPoint(t *testing.T) {
	for _, c := range []struct {
		name, sameAs string
		away         int // how many of the last devices
	}{{"format-2", "format-2", 0}, {"format-1-migrating", "format-1", 0}, {"format-2-migrating", "format-2", 1}} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			original := loadFixture(t, filepath.Join("testdata", c.sameAs))
			original.open()
			want, fixture := original.checksums(), loadFixture(t, filepath.Join("testdata", c.name))
			for point, finished := 1, false; !finished; point++ {
				r := fixture.copy()
				all := r.disks
				r.disks = all[:len(all)-c.away]
				r.machine.CutAfter(point)
				if p, err := Open(membersOf(r.disks...), r.options); err == nil {
					p.core.Abandon()
				}
				finished = !r.machine.Down()
				if r.machine.Cut(); point%2 == 0 || finished {
					r.disks = all
				}
				r.open()
				if c.name != c.sameAs {
					if status, err := r.WaitMigration(r.ctx(), nil); err != nil || status.State != "done" {
						t.Fatalf("after a crash at %d, the migration is %+v: %v", point, status, err)
					}
				}
				if got := r.checksums(); !maps.Equal(got, want) {
					t.Fatalf("after a crash at %d it reads as %v; want %v", point, got, want)
				}
				r.expectFindings(false)
				if got := r.labelFormats(); slices.Min(got) != label.FormatVersion {
					t.Fatalf("after a crash at %d, an older build could trust the labels %v", point, got)
				}
				r.core.Abandon()
			}
		})
	}
}

// TestReadingAnOlderPoolDoesNotUpgradeIt takes a pool that the release of format 2 closed
// cleanly, before it had counted the space of its one volume of 8 blocks.
func TestReadingAnOlderPoolDoesNotUpgradeIt(t *testing.T) {
	r := loadFixture(t, filepath.Join("testdata", "format-2-closed"))
	for _, step := range []struct {
		inspect bool
		format  uint32
	}{{true, 2}, {false, label.FormatVersion}} {
		r.options.Inspect = step.inspect
		r.open()
		r.must(r.Refresh(r.ctx()))
		if v := r.Volumes()[0]; v.ReferencedBytes != 8*BlockSize || v.ExclusiveBytes == 0 {
			t.Errorf("the volume is listed as %+v", v)
		}
		r.expectFindings(false)
		r.must(r.Close())
		if got := r.labelFormats(); !slices.Equal(got, []uint32{step.format, step.format}) {
			t.Errorf("with Inspect %v, the labels have the formats %v", step.inspect, got)
		}
	}
}
