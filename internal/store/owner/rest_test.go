package owner

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
)

// restingHost returns an owner that has been idle for long enough to rest.
func restingHost(t *testing.T, disks []*simdisk.Disk) (h *host, singleHost *atomic.Bool) {
	t.Helper()
	h, singleHost = newHost(t, "a", disks...), new(atomic.Bool)
	h.self = thisProcess()
	h.claim(t)
	h.RestWhen(singleHost.Load)
	expect(t, h.write(0), nil)
	singleHost.Store(true)
	time.Sleep(time.Minute + time.Second)
	return h, singleHost
}

// transfersDuring counts the reads and writes of the first disk.
func (h *host) transfersDuring(work func()) int64 {
	var count atomic.Int64
	h.routes[0].set(func(bool) error {
		count.Add(1)
		return nil
	})
	work()
	return count.Load()
}

func TestResting(t *testing.T) {
	anHour := func() { time.Sleep(time.Hour) }
	simulate(t, "an idle device is left alone, for as long as the setting holds", func(t *testing.T) {
		a, singleHost := restingHost(t, labelledDisks(t, 1))
		for range 2 {
			if count := a.transfersDuring(anHour); count > 0 {
				t.Errorf("%d transfers while idle", count)
			}
			expect(t, errors.Join(a.Owned(), a.write(0)), nil)
			time.Sleep(a.lease)
		}
		singleHost.Store(false)
		if a.transfersDuring(func() { time.Sleep(a.lease) }) == 0 {
			t.Error("the renewals did not begin again")
		}
	})
	simulate(t, "a process of this host is refused", func(t *testing.T) {
		disks := labelledDisks(t, 1)
		a, _ := restingHost(t, disks)
		b := newHost(t, "b", disks...)
		b.self = a.self
		b.self.pid++
		expect(t, b.Claim(t.Context(), b.members), device.ErrInUse, a.self.String())
		b.expectNoWrites(t)
	})
	simulate(t, "another host is refused while the pool is in use", func(t *testing.T) {
		disks := labelledDisks(t, 1)
		a, _ := restingHost(t, disks)
		b, refusal := newHost(t, "b", disks...), make(chan error, 1)
		go func() { refusal <- b.Claim(t.Context(), b.members) }()
		for ; len(refusal) == 0; time.Sleep(time.Second) {
			expect(t, a.Owned(), nil)
		}
		expect(t, <-refusal, device.ErrInUse)
	})
	simulate(t, "a takeover is seen before anything is answered or written", func(t *testing.T) {
		disks := labelledDisks(t, 1)
		a, _ := restingHost(t, disks)
		newHost(t, "b", disks...).claim(t)
		a.routes[0].writes.Store(0)
		expect(t, a.write(0), device.ErrInUse)
		expect(t, a.Owned(), device.ErrInUse)
		a.expectNoWrites(t)
	})
	simulate(t, "a disk that spins up has not stalled, and one that hangs has", func(t *testing.T) {
		for spinUp, wantStall := range map[time.Duration]bool{20 * time.Second: false, time.Minute: true} {
			a, _ := restingHost(t, labelledDisks(t, 1))
			time.AfterFunc(spinUp, a.routes[0].hold(false))
			time.AfterFunc(spinUp-time.Second, func() {
				if stalled := a.members[0].Device.(Device).Stalled(); stalled > 0 != wantStall {
					t.Errorf("near the end of a silence of %v, it has stalled for %v", spinUp, stalled)
				}
			})
			expect(t, a.write(0), nil)
		}
	})
}
