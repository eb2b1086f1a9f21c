package pool

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/check"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/snapshot"
)

const mib = 1 << 20

// rig is a pool on simulated disks. Unless it is damaged on purpose, it is
// checked when its test ends.
type rig struct {
	*testing.T
	*Pool
	machine *simdisk.Machine
	disks   []*simdisk.Disk
	options Options
	damaged bool
}

func newRig(t *testing.T, o Options, deviceBytes ...int64) *rig {
	r := &rig{T: t, machine: simdisk.NewMachine(1), options: o}
	for _, size := range deviceBytes {
		r.disks = append(r.disks, r.machine.NewDisk(size))
	}
	var key crypt.Secret
	if o.Key.Secret != nil {
		key, _ = o.Key.Secret()
	}
	r.must(Create(membersOf(r.disks...), Config{Key: key, Tuning: o.Tuning}))
	r.open()
	t.Cleanup(func() {
		if !r.damaged && !t.Failed() {
			r.expectFindings(false)
		}
		r.stores.Jobs.Stop()
	})
	return r
}

func membersOf(disks ...*simdisk.Disk) (members []Member) {
	for i, disk := range disks {
		members = append(members, Member{Path: fmt.Sprint("disk", i), Device: disk.Open()})
	}
	return members
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) open() {
	r.Helper()
	p, err := Open(membersOf(r.disks...), r.options)
	r.must(err)
	r.Pool = p
}

func (r *rig) restart() {
	r.Helper()
	r.must(r.Close())
	r.open()
}

func (r *rig) cutPower() {
	r.machine.Cut()
	r.stores.Jobs.Stop()
}

func (r *rig) gc() Status {
	r.Helper()
	_, err := r.GC(r.ctx(), nil)
	r.must(err)
	return r.Status()
}

// noise returns incompressible blocks. Each depends only on its number.
func noise(first, blocks int) []byte {
	data := make([]byte, blocks*BlockSize)
	for i := range blocks {
		var seed [32]byte
		binary.LittleEndian.PutUint64(seed[:], uint64(first+i))
		_, _ = rand.NewChaCha8(seed).Read(data[i*BlockSize:][:BlockSize])
	}
	return data
}

func (r *rig) use(export string, use func(*Disk) error) error {
	r.Helper()
	d, err := r.OpenDisk(export)
	r.must(err)
	defer func() { r.must(d.Close()) }()
	return use(d)
}

func (r *rig) tryWrite(volume string, off int64, data []byte) error {
	return r.use(volume, func(d *Disk) error {
		if _, err := d.WriteAt(data, off); err != nil {
			return err
		}
		return d.Sync()
	})
}

// volume makes a volume of 1 GiB that starts with data.
func (r *rig) volume(name string, data []byte) {
	r.Helper()
	r.must(r.CreateVolume(name, 1<<30))
	r.must(r.tryWrite(name, 0, data))
}

func (r *rig) snapshot(volume, name string) {
	r.Helper()
	_, err := r.CreateSnapshot(volume, name)
	r.must(err)
}

func (r *rig) tryRead(export string, off int64, n int) (data []byte, err error) {
	data = make([]byte, n)
	return data, r.use(export, func(d *Disk) error {
		_, err := d.ReadAt(data, off)
		return err
	})
}

func (r *rig) expect(export string, off int64, want []byte) {
	r.Helper()
	if got, err := r.tryRead(export, off, len(want)); err != nil || !bytes.Equal(got, want) {
		r.Fatalf("%s at %d does not hold what was written (%v)", export, off, err)
	}
}

func (r *rig) ref(export string, at block.Offset) block.Ref {
	var ref [1]block.Ref
	r.must(r.use(export, func(d *Disk) error { return r.stores.Map.Read(d.Ancestry(), at, ref[:]) }))
	return ref[0]
}

// spoil flips a stored bit. The disks must still be in the order of their IDs.
func (r *rig) spoil(at allocator.Address) { r.disks[at.Device()-1].FlipBit(at.Offset(), 3) }

// ctx outlives the test's own context, which ends before the last check.
func (r *rig) ctx() context.Context { return context.WithoutCancel(r.Context()) }

// expectFindings checks the pool, and wants findings of exactly these kinds.
func (r *rig) expectFindings(repair bool, want ...check.Kind) {
	r.Helper()
	report, err := r.Check(r.ctx(), repair)
	r.must(err)
	var got []check.Kind
	for _, f := range report.Findings {
		if got = append(got, f.Kind); f.Repaired != repair {
			r.Errorf("finding %+v", f)
		}
	}
	if slices.Sort(got); !slices.Equal(slices.Compact(got), slices.Sorted(slices.Values(want))) {
		r.Fatalf("findings %+v; want %v", report.Findings, want)
	}
}

// catalog is for tests in which nothing else changes it meanwhile.
func (p *Pool) catalog() (found *catalog.Catalog) {
	p.core.WithCatalog(func(c *catalog.Catalog) { found = c })
	return found
}

// inJob runs work as a job.
func (p *Pool) inJob(work func(*jobs.Job) error) error {
	_, err := run(context.Background(), p, jobs.Unlisted, nil, func(job *jobs.Job) (bool, error) { return true, work(job) })
	return err
}

func (p *Pool) rebuild(build func(context.Context, *snapshot.Tree) error) error {
	return p.inJob(func(job *jobs.Job) error { return p.core.Rebuild(job, build) })
}
