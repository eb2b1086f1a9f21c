package owner

import (
	"syscall"
	"testing"
	"time"

	"dedupvol/internal/store/device"
)

func TestAilingDevices(t *testing.T) {
	simulate(t, "one that refuses writes is read until it is taken over", func(t *testing.T) {
		disks := labelledDisks(t, 1)
		a, b := newHost(t, "a", disks...), newHost(t, "b", disks...)
		a.claim(t)
		a.routes[0].set(func(write bool) error { return map[bool]error{true: syscall.ENOSPC}[write] })
		for range 100 {
			time.Sleep(700 * time.Millisecond)
			expect(t, a.Owned(), nil)
		}
		expect(t, a.write(0), syscall.ENOSPC)
		b.claim(t)
		expect(t, a.Owned(), device.ErrInUse)
	})
	simulate(t, "a slow one keeps its lease, and is released", func(t *testing.T) {
		disks := labelledDisks(t, 1)
		a, b := newHost(t, "a", disks...), newHost(t, "b", disks...)
		const answerTime = 1500 * time.Millisecond
		a.claim(t)
		a.routes[0].set(func(bool) error { time.Sleep(answerTime); return nil })
		for range 40 {
			began := time.Now()
			if expect(t, a.write(0), nil); time.Since(began) > answerTime {
				t.Fatalf("a write took %v", time.Since(began))
			}
		}
		a.close()
		if took := b.claim(t); took != 0 {
			t.Errorf("the next opener waited for %v", took)
		}
	})
}
