package mover_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
	"dedupvol/internal/store/device/simdisk"
)

// stepWatcher calls a function at the end of each step.
type stepWatcher struct {
	jobs.Command
	ended func()
}

func (w stepWatcher) Stepping(begins bool) {
	if !begins {
		w.ended()
	}
}

func TestADrainOverlapsItsBatchesInOneStep(t *testing.T) {
	const firstBatch = mover.MaxBatchBytes / 4
	r := &pooltest.Rig{T: t}
	machine := simdisk.NewMachine(1)
	from, to := machine.NewDisk(8*firstBatch), machine.NewDisk(8*firstBatch)
	r.Must(pool.Create([]pool.Member{{Device: from.Open()}}, pool.Config{}))
	var moved, mostInAStep uint64
	var options pool.Options
	options.Clock = machine // so that a slow host does not make the batches smaller
	options.Executor = stepWatcher{ended: func() {
		now := r.Counters().BytesRelocated
		moved, mostInAStep = now, max(mostInAStep, now-moved)
	}}
	open := func(disks ...pool.Member) {
		p, err := pool.Open(disks, options)
		r.Must(err)
		r.Pool = p
	}
	want, got := make([]byte, 4*firstBatch), make([]byte, 4*firstBatch)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want) // cannot fail
	open(pool.Member{Device: from.Open()})
	r.Must(r.CreateVolume("v", int64(len(want))))
	r.Use("v", func(d *pool.Disk) { r.Must(pooltest.ErrorOf(d.WriteAt(want, 0))) })
	r.Must(errors.Join(pooltest.ErrorOf(r.AddDevice(pool.Member{Device: to.Open()}, "")), r.Close()))

	open(pool.Member{Device: from.Open()}, pool.Member{Device: to.Open()}) // no client counts as active now
	defer func() { r.Must(r.Close()) }()
	r.Must(pooltest.ErrorOf(r.Drain()))
	r.Use("v", func(d *pool.Disk) { r.Must(pooltest.ErrorOf(d.ReadAt(got, 0))) })
	if size := uint64(len(want)); moved != size || mostInAStep != size || !bytes.Equal(got, want) {
		t.Errorf("%d of %d bytes moved, and at most %d in one step; intact: %v", moved, size, mostInAStep, bytes.Equal(got, want))
	}
}
