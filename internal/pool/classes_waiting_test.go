package pool

import (
	"sync"
	"testing"
	"time"

	"dedupvol/internal/store/device"
)

// gatedDisk takes no write and no sync while its gate is locked.
type gatedDisk struct {
	device.Device
	gate *sync.RWMutex
}

func (d gatedDisk) WriteAt(p []byte, off int64) error {
	d.gate.RLock()
	defer d.gate.RUnlock()
	return d.Device.WriteAt(p, off)
}

func (d gatedDisk) Sync() error {
	d.gate.RLock()
	defer d.gate.RUnlock()
	return d.Device.Sync()
}

func TestClientsGoOnWhileACheckpointWaitsForSlowDisks(t *testing.T) {
	r := newClassRig(t, 2, 2, 3)
	r.must(r.Close())
	var gate sync.RWMutex
	members := membersOf(r.disks...)
	for i := range members[r.fast:] {
		members[r.fast+i].Device = gatedDisk{members[r.fast+i].Device, &gate}
	}
	const storeLimit = 256
	r.options.Background, r.options.StoreLimit = true, storeLimit
	var err error
	r.Pool, err = Open(members, r.options)
	r.must(err)
	r.volume("v", nil)

	gate.Lock()
	defer gate.Unlock()
	checkpoints, done := r.Counters().Checkpoints, make(chan error, 1)
	go func() {
		var err error
		// The first storeLimit blocks begin a checkpoint, unless a tick has done so.
		for at := 0; at < 4*storeLimit-16 && err == nil; at += 8 {
			err = r.tryWrite("v", int64(at)*BlockSize, noise(at, 8))
		}
		done <- err
	}()
	select {
	case err := <-done:
		r.must(err)
	case <-time.After(time.Minute):
		t.Fatal("the writes wait for the slow disks")
	}
	if r.Counters().Checkpoints > checkpoints+1 {
		t.Error("checkpoints end without the slow disks, so this shows nothing")
	}
}
