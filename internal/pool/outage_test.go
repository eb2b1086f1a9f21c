package pool_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
)

// awayStore is a device that can be out of reach for a while, as a remote one is after its timeout.
type awayStore struct {
	device.Device
	away bool
}

func (s *awayStore) unlessAway(do func() error) error {
	if s.away {
		return device.ErrUnreachable
	}
	return do()
}

func (s *awayStore) ReadAt(p []byte, off int64) error {
	return s.unlessAway(func() error { return s.Device.ReadAt(p, off) })
}

func (s *awayStore) WriteAt(p []byte, off int64) error {
	return s.unlessAway(func() error { return s.Device.WriteAt(p, off) })
}

func (s *awayStore) Abort() {}

func (s *awayStore) Stalled() time.Duration {
	if s.away {
		return time.Minute
	}
	return 0
}

func TestUpkeepDuringAnOutageLeavesThePoolWritable(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	store := &awayStore{Device: simdisk.NewMachine(1).NewDisk(64 << 20).Open()}
	members := []pool.Member{{Path: "store", Device: store}}
	must(pool.Create(members, pool.Config{}))
	p, err := pool.Open(members, pool.Options{})
	must(err)
	must(p.CreateVolume("v", 1<<20))
	d, err := p.OpenDisk("v")
	must(err)
	write := func(content int) {
		t.Helper()
		must(pooltest.ErrorOf(d.WriteAt(pooltest.Content(content), 0)))
		must(d.Sync())
	}
	write(1)

	store.away = true
	if _, err := p.GC(context.Background(), nil); !errors.Is(err, device.ErrUnreachable) {
		t.Errorf("gc without the store: %v", err)
	}
	store.away = false
	write(2)
	must(pooltest.ErrorOf(p.GC(context.Background(), nil)))
	must(errors.Join(d.Close(), p.Close()))
}
