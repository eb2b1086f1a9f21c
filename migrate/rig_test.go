package migrate_test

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
	blocks      = volumeBytes / pool.BlockSize
)

// rig is a pool of two simulated disks with one volume, v. Beside it is a copy
// of what v and each snapshot must hold.
type rig struct {
	*testing.T
	*pool.Pool
	machine *simdisk.Machine
	disks   []*simdisk.Disk
	options pool.Options
	random  *rand.Rand
	model   map[string][]byte
	// meanwhile, if set, is called in the middle of long work.
	meanwhile func()
}

// newRig makes segments and checkpoints small, so that a move of a few hundred
// records already takes several portions.
func newRig(t *testing.T, seed uint64) *rig {
	r := &rig{T: t, machine: simdisk.NewMachine(seed), random: rand.New(rand.NewPCG(seed, 0)), model: map[string][]byte{"v": make([]byte, volumeBytes)}}
	r.disks = []*simdisk.Disk{r.machine.NewDisk(16 * mib), r.machine.NewDisk(16 * mib)}
	r.options.SegmentBytes, r.options.StoreLimit, r.options.Random = 128<<10, 128, rand.New(rand.NewPCG(seed, 1)).Uint64
	r.options.Executor, r.options.PortionRecords = interleaver{rig: r}, r.options.StoreLimit
	r.must(pool.Create(r.members(), pool.Config{Tuning: r.options.Tuning}))
	r.open()
	t.Cleanup(func() { _ = r.Close() }) // fails after a power cut
	r.must(r.CreateVolume("v", volumeBytes))
	return r
}

// interleaver does all work on one goroutine, and calls the rig's meanwhile in the middle of long work.
type interleaver struct {
	jobs.Command
	rig *rig
}

func (e interleaver) Interleave() {
	if act := e.rig.meanwhile; act != nil {
		e.rig.meanwhile = nil
		act()
		e.rig.meanwhile = act
	}
}

func (interleaver) Go(work func()) { work() }

func (interleaver) Each(n, limit int, do func(int) error) error {
	return parallel.InTurn{}.Each(n, limit, do)
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) members() (members []pool.Member) {
	for i, disk := range r.disks {
		members = append(members, pool.Member{Path: fmt.Sprint("disk", i), Device: disk.Open()})
	}
	return members
}

func (r *rig) open() {
	r.Helper()
	p, err := pool.Open(r.members(), r.options)
	r.must(err)
	r.Pool = p
}

func (r *rig) use(export string, use func(*pool.Disk)) {
	r.Helper()
	d, err := r.OpenDisk(export)
	r.must(err)
	use(d)
	r.must(d.Close())
}

// content returns an incompressible block that depends only on its number.
func content(n int) []byte {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], uint64(n))
	data := make([]byte, pool.BlockSize)
	_, _ = rand.NewChaCha8(seed).Read(data) // cannot fail
	return data
}

// write gives some blocks of v the content that number chooses, and flushes.
func (r *rig) write(offsets []int, number func(at int) int) {
	r.Helper()
	r.use("v", func(d *pool.Disk) {
		for _, at := range offsets {
			data := content(number(at))
			copy(r.model["v"][at*pool.BlockSize:], data)
			_, err := d.WriteAt(data, int64(at)*pool.BlockSize)
			r.must(err)
		}
		r.must(d.Sync())
	})
}

func distinct(at int) int { return at }

// skewed gives one block half of the owners, and repeats others at times.
func (r *rig) skewed(int) int { return r.random.IntN(2) * r.random.IntN(2*blocks) }

// age leaves v scattered over both devices, with a snapshot and dead blocks.
func (r *rig) age() {
	r.write(r.random.Perm(blocks), r.skewed)
	_, err := r.CreateSnapshot("v", "s")
	r.must(err)
	r.model["v@s"] = bytes.Clone(r.model["v"])
	for range 2 {
		r.write(r.random.Perm(blocks)[:blocks/2], r.skewed)
	}
}

// verify wants every version right, and sound metadata.
func (r *rig) verify() {
	r.Helper()
	got := make([]byte, volumeBytes)
	for export, want := range r.model {
		r.use(export, func(d *pool.Disk) {
			if _, err := d.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
				r.Fatalf("%s does not hold what was written (%v)", export, err)
			}
		})
	}
	if report, err := r.Check(r.Context(), false); err != nil || len(report.Findings) > 0 {
		r.Fatalf("findings %+v (%v)", report.Findings, err)
	}
}

// owners returns who uses a device.
func (r *rig) owners(device string) (owners []pool.Owner) {
	r.Helper()
	for o, err := range r.Owners(r.Context(), device, pool.Range{}) {
		r.must(err)
		owners = append(owners, o)
	}
	return owners
}

// spoil flips a bit of the first block that is stored on the first device.
func (r *rig) spoil() pool.Owner {
	o := r.owners("dev1")[0]
	r.disks[0].FlipBit(o.DeviceOffset+9, 0)
	return o
}

func (r *rig) drain() (pool.MigrationStatus, error) {
	if status, err := r.StartMigration(r.Context(), pool.Migration{From: []string{"dev1"}}); err != nil {
		return status, err
	}
	return r.WaitMigration(r.Context(), nil)
}

// liveBytes returns the size of the distinct blocks of all versions.
func (r *rig) liveBytes() int64 {
	seen := map[[16]byte]bool{{}: true}
	for _, data := range r.model {
		for at := 0; at < len(data); at += pool.BlockSize {
			seen[[16]byte(data[at:])] = true
		}
	}
	return int64(len(seen)-1) * pool.BlockSize
}

// liftStoreLimit opens the pool again, so that no write has to wait for a checkpoint.
func (r *rig) liftStoreLimit() {
	r.must(r.Close())
	r.options.StoreLimit = 1 << 14
	r.open()
}

// cutPower loses what was not synced, and opens the pool again.
func (r *rig) cutPower() {
	r.machine.Cut()
	if err := r.Close(); err != nil && !errors.Is(err, simdisk.ErrPowerCut) && !errors.Is(err, pool.ErrReadOnly) {
		r.Fatal(err)
	}
	r.open()
}
