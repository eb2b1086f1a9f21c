package owner

// These tests run on a simulated clock, with the protocol's real intervals.

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/procfs"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/label"
)

func simulate(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

func TestOpening(t *testing.T) {
	simulate(t, "an unmarked or released pool takes no time", func(t *testing.T) {
		disks := labelledDisks(t, 2)
		for _, name := range []string{"a", "b"} {
			h := newHost(t, name, disks...)
			if took := h.claim(t); took != 0 {
				t.Errorf("%s waited for %v", name, took)
			}
			time.Sleep(time.Minute)
			expect(t, errors.Join(h.Owned(), h.write(0)), nil)
			h.close()
		}
	})
	simulate(t, "a live owner of one device refuses all", func(t *testing.T) {
		disks := labelledDisks(t, 3)
		a, b, reader := newHost(t, "a", disks[2]), newHost(t, "b", disks...), newHost(t, "reader", disks...)
		a.claim(t)
		expect(t, b.Claim(t.Context(), b.members), device.ErrInUse, `process 7 on host "a"`)
		expect(t, reader.CheckFree(t.Context(), reader.members), device.ErrInUse)
		b.expectNoWrites(t)
		expect(t, a.write(0), nil)
	})
	simulate(t, "the waits for a dead owner do not add up", func(t *testing.T) {
		disks := labelledDisks(t, 4)
		a, b, reader := newHost(t, "a", disks...), newHost(t, "b", disks...), newHost(t, "reader", disks...)
		a.claim(t)
		for _, r := range a.routes {
			r.cut()
		}
		expect(t, reader.CheckFree(t.Context(), reader.members), nil)
		reader.expectNoWrites(t)
		if took := b.claim(t); took <= a.lease || took > 20*time.Second {
			t.Errorf("the takeover took %v", took)
		}
		expect(t, a.Owned(), device.ErrUnreachable)
	})
	simulate(t, "an owner that closes ends the wait", func(t *testing.T) {
		disks := labelledDisks(t, 1)
		a, b := newHost(t, "a", disks...), newHost(t, "b", disks...)
		a.claim(t)
		var closing sync.WaitGroup
		closing.Go(func() { time.Sleep(time.Second); a.close() })
		b.claim(t)
		closing.Wait()
	})
	simulate(t, "the wait can be interrupted", func(t *testing.T) {
		disks := labelledDisks(t, 1)
		a, b := newHost(t, "a", disks...), newHost(t, "b", disks...)
		a.claim(t)
		a.routes[0].cut()
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(5*time.Second, cancel)
		expect(t, b.Claim(ctx, b.members), context.Canceled)
		b.expectNoWrites(t)
	})
	simulate(t, "a deadline ends the wait, and drops no device", func(t *testing.T) {
		disks := labelledDisks(t, 1)
		a, b := newHost(t, "a", disks...), newHost(t, "b", disks...)
		a.claim(t)
		a.routes[0].cut()
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		expect(t, b.Claim(ctx, b.members), context.DeadlineExceeded)
		b.expectNoWrites(t)
	})
	simulate(t, "unusable devices are passed on", func(t *testing.T) {
		disks := append(labelledDisks(t, 3), simdisk.NewMachine(1).NewDisk(diskBytes))
		disks[0].SetUnreadable(0, label.AreaBytes)
		disks[1].SetUnreadable(0, diskBytes)
		h := newHost(t, "a", disks...)
		h.routes[2].set(func(write bool) error { return map[bool]error{true: syscall.ENOSPC}[write] })
		expect(t, h.Claim(t.Context(), h.members), nil)
		for i, want := range []error{nil, syscall.EIO, syscall.ENOSPC, label.ErrNone} {
			if m := h.members[i]; !errors.Is(m.Err, want) || (m.Device == nil) != (want != nil) {
				t.Errorf("disk %d: %+v, want error %v", i, m, want)
			}
		}
		expectContent(t, disks[3], make([]byte, diskBytes))
	})
}

func TestOfRacingOpenersAtMostOneWins(t *testing.T) {
	won := 0
	for seed := range uint64(200) {
		synctest.Test(t, func(t *testing.T) {
			disks := labelledDisks(t, 1)
			var race sync.WaitGroup
			winners := make(chan string, 3)
			for i, name := range []string{"a", "b", "c"} {
				h, random := newHost(t, name, disks...), rand.New(rand.NewPCG(seed, uint64(i)))
				var drawing sync.Mutex // the two pages are read side by side
				h.routes[0].set(func(bool) error {
					drawing.Lock()
					delay := time.Duration(random.IntN(1000)) * time.Microsecond
					drawing.Unlock()
					time.Sleep(delay)
					return nil
				})
				race.Go(func() {
					if h.Claim(t.Context(), h.members) == nil {
						winners <- name
					}
				})
			}
			race.Wait()
			if won += len(winners); len(winners) > 1 {
				t.Errorf("seed %d: %s and %s both own the disk", seed, <-winners, <-winners)
			}
		})
	}
	if won == 0 {
		t.Error("nobody ever won")
	}
}

func TestPauses(t *testing.T) {
	for name, inAWrite := range map[string]bool{"displaced between renewals": false, "displaced in a renewal": true} {
		for suffix, successorLeaves := range map[string]bool{"": false, ", by one who has left": true} {
			simulate(t, name+suffix, func(t *testing.T) {
				disks := labelledDisks(t, 2)
				a, b := newHost(t, "a", disks...), newHost(t, "b", disks[0])
				a.claim(t)
				resume := []func(){a.routes[0].hold(inAWrite), a.routes[1].hold(inAWrite)}
				b.claim(t)
				if successorLeaves {
					b.close()
				}
				answer := make(chan error)
				go func() { answer <- a.write(0) }()
				synctest.Wait()
				resume[0]()
				expect(t, <-answer, device.ErrInUse, "taken over", `host "b"`)
				resume[1]()
				expect(t, a.Owned(), device.ErrInUse)
				expect(t, a.write(1), device.ErrUnreachable)
				expect(t, a.members[1].Device.ReadAt(make([]byte, 1), 0), device.ErrUnreachable)
				a.close()
				if !successorLeaves {
					time.Sleep(time.Minute)
					expect(t, errors.Join(b.Owned(), b.write(0)), nil)
				}
			})
		}
	}
	simulate(t, "not displaced", func(t *testing.T) {
		a := newHost(t, "a", labelledDisks(t, 1)...)
		a.claim(t)
		time.AfterFunc(time.Hour, a.routes[0].hold(false))
		began := time.Now()
		time.Sleep(a.lease)
		expect(t, a.Owned(), nil)
		if waited := time.Since(began); waited < time.Hour {
			t.Errorf("Owned answered after %v, before the mark could be read", waited)
		}
		expect(t, a.write(0), nil)
	})
}

func TestWipedDeviceIsNotWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := labelledDisks(t, 1)[0]
		a := newHost(t, "a", disk)
		a.claim(t)
		expect(t, a.Owned(), nil)
		disk.Overwrite(make([]byte, diskBytes), 0)
		time.Sleep(a.beat + time.Second)
		expect(t, a.Owned(), errMarkGone)
		expect(t, a.write(0), device.ErrUnreachable)
		a.close()
		expectContent(t, disk, make([]byte, diskBytes))
	})
}

func TestLosingOneDevice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disks := labelledDisks(t, 2)
		a, b := newHost(t, "a", disks...), newHost(t, "b", disks[1])
		a.claim(t)
		resume := a.routes[0].hold(false)
		time.Sleep(time.Minute)
		expect(t, errors.Join(a.Owned(), a.write(1)), nil)
		expect(t, b.Claim(t.Context(), b.members), device.ErrInUse)
		lost := a.members[0].Device.(Device)
		if lost.Stalled() < 50*time.Second || a.members[1].Device.(Device).Stalled() != 0 {
			t.Errorf("the lost device has stalled for %v, or the other has stalled too", lost.Stalled())
		}

		time.AfterFunc(time.Second, lost.Abort)
		expect(t, a.write(0), device.ErrUnreachable)
		expect(t, lost.Close(), nil)
		resume()
		a.members[0].Device = disks[0].Open()
		began := time.Now()
		expect(t, a.Claim(t.Context(), a.members[:1]), nil)
		expect(t, a.write(0), nil)
		if took := time.Since(began); took != 0 {
			t.Errorf("taking our own device again took %v", took)
		}
	})
}

func TestTheMarkAndTheDataKeepApart(t *testing.T) {
	simulate(t, "wiping", func(t *testing.T) {
		disk := simdisk.NewMachine(1).NewDisk(diskBytes)
		former := bytes.Repeat([]byte{9}, diskBytes)
		disk.Overwrite(former, 0)
		refused := newHost(t, "refused", disk)
		expect(t, refused.ClaimNew(t.Context(), refused.members), nil)
		refused.close()
		expectContent(t, disk, former)

		a, b := newHost(t, "a", disk), newHost(t, "b", disk)
		expect(t, a.ClaimNew(t.Context(), a.members), nil)
		d := a.members[0].Device
		expect(t, errors.Join(d.Discard(0, diskBytes), d.WriteAt(make([]byte, diskBytes), 0)), nil)
		expect(t, b.ClaimNew(t.Context(), b.members), device.ErrInUse)
		a.close()
		expectContent(t, disk, make([]byte, diskBytes))
	})
	for name, grow := range map[string]func(*host, *simdisk.Disk) error{
		"resizing": func(h *host, _ *simdisk.Disk) error { return h.members[0].Device.Resize(2 * diskBytes) },
		"growing underneath": func(h *host, disk *simdisk.Disk) error {
			err := disk.Open().Resize(2 * diskBytes)
			_, sizeErr := h.members[0].Device.Size()
			return errors.Join(err, sizeErr)
		},
	} {
		simulate(t, name, func(t *testing.T) {
			disk := labelledDisks(t, 1)[0]
			a, b, c := newHost(t, "a", disk), newHost(t, "b", disk), newHost(t, "c", disk)
			a.claim(t)
			expect(t, grow(a, disk), nil)
			// The label still gives the old size, as it does after a crash here.
			data := bytes.Repeat([]byte{3}, label.AreaBytes)
			expect(t, a.members[0].Device.WriteAt(data, diskBytes-label.AreaBytes), nil)
			expect(t, b.Claim(t.Context(), b.members), device.ErrInUse)
			a.close()
			c.claim(t)
			time.Sleep(time.Minute)
			if !bytes.HasSuffix(content(disk), data) {
				t.Error("a mark was written where the last label area used to be")
			}
		})
	}
}

func TestNewConnectionsAreChecked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disks := labelledDisks(t, 2)
		a := newHost(t, "a", disks[0])
		a.claim(t)
		c, earlier := a.members[0].Device.(*claim), disks[0].Copy()
		time.Sleep(time.Minute + time.Second)
		expect(t, c.checkConnection(disks[0].Open()), nil)
		expect(t, c.checkConnection(disks[1].Open()), errMarkGone)
		if c.checkConnection(earlier.Open()) == nil {
			t.Error("an earlier state of the disk was accepted")
		}
		expect(t, a.Owned(), nil)
		a.routes[0].cut()
		newHost(t, "b", disks[0]).claim(t)
		expect(t, c.checkConnection(disks[0].Open()), device.ErrInUse)
	})
}

func TestOnlyProofMakesAProcessDead(t *testing.T) {
	self, child := thisProcess(), exec.Command("sleep", "600")
	expect(t, child.Start(), nil)
	defer func() { _ = child.Process.Kill() }()
	proc, err := procfs.NewProc(child.Process.Pid)
	expect(t, err, nil)
	stat, err := proc.Stat()
	expect(t, err, nil)
	other := process{self.host, self.boot, self.namespace, proc.PID, stat.Starttime}
	earlier := other
	earlier.started--
	if self.isDead(self) || other.isDead(self) || !earlier.isDead(self) {
		t.Error("of those with a PID in use, only its earlier user is dead")
	}
	expect(t, child.Process.Kill(), nil)
	_ = child.Wait()
	rebooted, contained := other, other
	rebooted.boot, contained.namespace = "another", 1
	if !other.isDead(self) || rebooted.isDead(self) || contained.isDead(self) {
		t.Error("a PID that is gone proves death in its own boot and namespace alone")
	}
}

func FuzzDecode(f *testing.F) {
	valid := mark{beating, 2, 3, 4, process{"host", "boot", 5, 6, 7}, time.Minute}
	if got := decode(valid.encode()); got != valid {
		f.Fatalf("%+v comes back as %+v", valid, got)
	}
	f.Add(valid.encode()[:100])
	f.Add([]byte(magic + "\xff\xff"))
	f.Fuzz(func(t *testing.T, start []byte) {
		page := make([]byte, pageBytes)
		copy(page, start)
		if m := decode(page); decode(m.encode()) != m {
			t.Errorf("%+v does not come back", m)
		}
	})
}

func BenchmarkOwned(b *testing.B) {
	o, expiry := New(nil), time.Now().Add(time.Hour)
	o.expiry.Store(&expiry)
	for b.Loop() {
		_ = o.Owned()
	}
}
