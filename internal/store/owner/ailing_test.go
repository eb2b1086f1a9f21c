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
	simulate(t, "one that goes back to an earlier state is not written", func(t *testing.T) {
		disk := labelledDisks(t, 1)[0]
		a := newHost(t, "a", disk)
		a.claim(t)
		earlier := content(disk)
		time.Sleep(2*a.beat + time.Second)
		disk.Overwrite(earlier, 0)
		time.Sleep(a.beat)
		expect(t, a.write(0), device.ErrUnreachable, "earlier time")
		a.close()
	})
	simulate(t, "one whose start is overwritten says so once, and goes on", func(t *testing.T) {
		disk := labelledDisks(t, 1)[0]
		a := newHost(t, "a", disk)
		a.claim(t)
		for want := range uint64(3) {
			time.Sleep(time.Minute + time.Second/10)
			if stat, _ := a.members[0].Device.Stat(""); stat.Overwrites != want {
				t.Errorf("%d overwrites are counted; want %d", stat.Overwrites, want)
			}
			expect(t, a.write(0), nil)
			disk.Overwrite(make([]byte, pageBytes), frontPage)
		}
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
