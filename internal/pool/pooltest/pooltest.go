// Package pooltest is the rig that the tests of the mover and of its policies share.
package pooltest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/parallel"
)

const (
	mib         = 1 << 20
	volumeBytes = 2 * mib
	// Blocks is the size of v.
	Blocks = volumeBytes / pool.BlockSize
)

// Rig is a pool of two simulated disks with one volume, v. Beside it is a copy
// of what v and each snapshot must hold.
type Rig struct {
	*testing.T
	*pool.Pool
	Machine *simdisk.Machine
	Disks   []*simdisk.Disk
	options pool.Options
	Random  *rand.Rand
	Model   map[string][]byte
	// Meanwhile, if set, is called in the middle of long work.
	Meanwhile func()
}

// New makes segments and checkpoints small, so that a move of a few hundred
// records already takes several portions.
func New(t *testing.T, seed uint64) *Rig {
	r := &Rig{T: t, Machine: simdisk.NewMachine(seed), Random: rand.New(rand.NewPCG(seed, 0)), Model: map[string][]byte{"v": make([]byte, volumeBytes)}}
	r.Disks = []*simdisk.Disk{r.Machine.NewDisk(16 * mib), r.Machine.NewDisk(16 * mib)}
	r.options.SegmentBytes, r.options.StoreLimit, r.options.Random = 128<<10, 128, rand.New(rand.NewPCG(seed, 1)).Uint64
	r.options.Executor, r.options.PortionRecords = interleaver{rig: r}, r.options.StoreLimit
	r.Must(pool.Create(r.members(), pool.Config{Tuning: r.options.Tuning}))
	r.open()
	t.Cleanup(func() { _ = r.Close() }) // fails after a power cut
	r.Must(r.CreateVolume("v", volumeBytes))
	return r
}

// interleaver does all work on one goroutine, and calls the rig's meanwhile in the middle of long work.
type interleaver struct {
	jobs.Command
	rig *Rig
}

func (e interleaver) Interleave() {
	if act := e.rig.Meanwhile; act != nil {
		e.rig.Meanwhile = nil
		act()
		e.rig.Meanwhile = act
	}
}

func (interleaver) Go(work func()) { work() }

func (interleaver) Each(n, limit int, do func(int) error) error {
	return parallel.InTurn{}.Each(n, limit, do)
}

// ErrorOf drops a result.
func ErrorOf[T any](_ T, err error) error { return err }

// Must ends the test if err is not nil.
func (r *Rig) Must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *Rig) members() (members []pool.Member) {
	for i, disk := range r.Disks {
		members = append(members, pool.Member{Path: fmt.Sprint("disk", i), Device: disk.Open()})
	}
	return members
}

func (r *Rig) open() {
	r.Helper()
	p, err := pool.Open(r.members(), r.options)
	r.Must(err)
	r.Pool = p
}

// Use opens a volume or snapshot for the length of a call.
func (r *Rig) Use(export string, use func(*pool.Disk)) {
	r.Helper()
	d, err := r.OpenDisk(export)
	r.Must(err)
	use(d)
	r.Must(d.Close())
}

// Content returns an incompressible block that depends only on its number.
func Content(n int) []byte {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], uint64(n))
	data := make([]byte, pool.BlockSize)
	_, _ = rand.NewChaCha8(seed).Read(data) // cannot fail
	return data
}

// Write gives some blocks of v the content that number chooses, and flushes.
func (r *Rig) Write(offsets []int, number func(at int) int) {
	r.Helper()
	r.Use("v", func(d *pool.Disk) {
		for _, at := range offsets {
			data := Content(number(at))
			copy(r.Model["v"][at*pool.BlockSize:], data)
			_, err := d.WriteAt(data, int64(at)*pool.BlockSize)
			r.Must(err)
		}
		r.Must(d.Sync())
	})
}

// Distinct gives each offset a content of its own.
func Distinct(at int) int { return at }

// Skewed gives one block half of the owners, and repeats others at times.
func (r *Rig) Skewed(int) int { return r.Random.IntN(2) * r.Random.IntN(2*Blocks) }

// Age leaves v scattered over both devices, with a snapshot and dead blocks.
func (r *Rig) Age() {
	r.Write(r.Random.Perm(Blocks), r.Skewed)
	_, err := r.CreateSnapshot("v", "s")
	r.Must(err)
	r.Model["v@s"] = bytes.Clone(r.Model["v"])
	for range 2 {
		r.Write(r.Random.Perm(Blocks)[:Blocks/2], r.Skewed)
	}
}

// Verify wants every version right, and sound metadata.
func (r *Rig) Verify() {
	r.Helper()
	got := make([]byte, volumeBytes)
	for export, want := range r.Model {
		r.Use(export, func(d *pool.Disk) {
			if _, err := d.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
				r.Fatalf("%s does not hold what was written (%v)", export, err)
			}
		})
	}
	if report, err := r.Check(r.Context(), false); err != nil || len(report.Findings) > 0 {
		r.Fatalf("findings %+v (%v)", report.Findings, err)
	}
}

// OwnersOn returns who uses a device.
func (r *Rig) OwnersOn(device string) (owners []pool.Owner) {
	r.Helper()
	for o, err := range r.Owners(r.Context(), device, pool.Range{}) {
		r.Must(err)
		owners = append(owners, o)
	}
	return owners
}

// Spoil flips a bit of the first block that is stored on the first device.
func (r *Rig) Spoil() pool.Owner {
	o := r.OwnersOn("dev1")[0]
	r.Disks[0].FlipBit(o.DeviceOffset+9, 0)
	return o
}

// Drain empties the first device.
func (r *Rig) Drain() (pool.MigrationStatus, error) {
	if status, err := r.StartMigration(r.Context(), pool.Migration{From: []string{"dev1"}}); err != nil {
		return status, err
	}
	return r.WaitMigration(r.Context(), nil)
}

// LiveBytes returns the size of the distinct blocks of all versions.
func (r *Rig) LiveBytes() int64 {
	seen := map[[16]byte]bool{{}: true}
	for _, data := range r.Model {
		for at := 0; at < len(data); at += pool.BlockSize {
			seen[[16]byte(data[at:])] = true
		}
	}
	return int64(len(seen)-1) * pool.BlockSize
}

// LiftStoreLimit opens the pool again, so that no write has to wait for a checkpoint.
func (r *Rig) LiftStoreLimit() {
	r.Must(r.Close())
	r.options.StoreLimit = 1 << 14
	r.open()
}

// CutPower loses what was not synced, and opens the pool again.
func (r *Rig) CutPower() {
	r.Machine.Cut()
	if err := r.Close(); err != nil && !errors.Is(err, simdisk.ErrPowerCut) && !errors.Is(err, pool.ErrReadOnly) {
		r.Fatal(err)
	}
	r.open()
}
