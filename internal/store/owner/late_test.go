package owner

// The pool's simulator stands in for whole devices, so it has no connections to
// lose. This model runs the NBD client, the remote device and the owner as they are
// shipped, on a simulated clock, over a network that delivers requests late.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

type lateModel struct {
	t      *testing.T
	random *rand.Rand
	store  *lateStore
	uri    string

	owner   *Owner
	alive   context.Context
	kill    context.CancelFunc
	device  Device         // nil while closed
	flushed map[int64]byte // what fills each page whose last change was a flushed write
}

func newLateModel(t *testing.T, seed uint64, uri string) *lateModel {
	m := &lateModel{t: t, random: rand.New(rand.NewPCG(seed, 0)), uri: uri, flushed: map[int64]byte{}}
	m.store = &lateStore{random: rand.New(rand.NewPCG(seed, 1)), disk: content(labelledDisks(t, 1)[0])}
	m.startProcess()
	return m
}

// startProcess starts one whose death can be proved, or one on another host.
func (m *lateModel) startProcess() {
	m.owner = New(nil)
	m.owner.self.started += 1 + m.random.Uint64N(1<<30) // so it passes for an earlier user of our PID
	if m.random.IntN(3) == 0 {
		m.owner.self.boot = fmt.Sprint(m.random.Uint64())
	}
	m.alive, m.kill = context.WithCancel(m.t.Context())
}

func (m *lateModel) open() {
	for attempts := 0; m.device == nil; attempts++ {
		d, err := device.OpenOver(m.uri, m.store.transport(m.alive))
		expect(m.t, err, nil)
		members := []Member{{Path: m.uri, Device: d}}
		if err := errors.Join(m.owner.Claim(m.t.Context(), members), members[0].Err); err == nil {
			m.device = members[0].Device.(Device)
		} else if attempts == 10 { // a mark may be swallowed too
			m.t.Fatal(err)
		}
	}
}

func (m *lateModel) close() {
	expect(m.t, m.device.Close(), nil)
	m.device = nil
}

// step changes a page. If that is slow or fails, it gives the device up in one of the
// ways that a pool does.
func (m *lateModel) step() {
	m.open()
	off, fill, trim := label.AreaBytes+pageBytes*m.random.Int64N(4), byte(1+m.random.IntN(255)), m.random.IntN(3) == 0
	delete(m.flushed, off)
	outcome := make(chan error, 1)
	go func(d Device) {
		if trim {
			outcome <- d.Discard(off, pageBytes)
		} else {
			outcome <- errors.Join(d.WriteAt(bytes.Repeat([]byte{fill}, pageBytes), off), d.Sync())
		}
	}(m.device)
	select {
	case err := <-outcome:
		if err == nil {
			if !trim {
				m.flushed[off] = fill
			}
			return
		}
	case <-time.After([]time.Duration{time.Second, 5 * time.Second, time.Hour}[m.random.IntN(3)]):
		defer func() { <-outcome }() //nolint:errcheck // the page is in doubt either way
	}
	switch m.random.IntN(3) {
	case 0: // a mirror drops it
		m.device.Abort()
		m.close()
	case 1: // the process stops
		m.close()
		m.startProcess()
	case 2: // the process is killed
		m.kill()
		synctest.Wait()
		m.close()
		m.startProcess()
	}
}

// run reports whether a flushed write was ever destroyed.
func (m *lateModel) run() (destroyed bool) {
	verify := func() {
		m.store.mu.Lock()
		defer m.store.mu.Unlock()
		for off, fill := range m.flushed {
			destroyed = destroyed || m.store.disk[off] != fill
		}
	}
	for i := 0; i < 100 && !destroyed; i++ {
		m.step()
		time.Sleep(time.Duration(m.random.Int64N(int64(time.Second))))
		verify()
	}
	if m.device != nil {
		m.close()
	}
	m.store.running.Wait()
	verify()
	return destroyed
}

func TestLateRequestsDestroyNothing(t *testing.T) {
	landings := 0
	for seed := range uint64(100) {
		synctest.Test(t, func(t *testing.T) {
			m := newLateModel(t, seed, "nbd://store?x-timeout=8s")
			if m.run() {
				t.Errorf("seed %d: a flushed write was destroyed", seed)
			}
			landings += m.store.landings
		})
	}
	if landings < 100 {
		t.Errorf("only %d requests landed late", landings)
	}
}

func TestWithoutTheQuarantineTheModelLosesData(t *testing.T) {
	destroyed := false
	for seed := uint64(0); seed < 20 && !destroyed; seed++ {
		synctest.Test(t, func(t *testing.T) {
			destroyed = newLateModel(t, seed, "nbd://store?x-timeout=8s&x-quarantine=0s").run()
		})
	}
	if !destroyed {
		t.Error("the model cannot show the fault")
	}
}

func TestWhatTheQuarantineCosts(t *testing.T) {
	const quarantine = 30 * time.Second
	calm := func(t *testing.T) *lateModel {
		m := newLateModel(t, 0, "nbd://store?x-timeout=8s")
		m.store.calm, m.owner = true, New(nil)
		m.owner.self.started++
		m.open()
		return m
	}
	expectOpening := func(m *lateModel, want time.Duration) {
		m.t.Helper()
		began := time.Now()
		if m.open(); time.Since(began) != want {
			m.t.Errorf("opening took %v, want %v", time.Since(began), want)
		}
		m.close()
		m.store.running.Wait()
	}
	simulate(t, "nothing after a clean stop", func(t *testing.T) {
		m := calm(t)
		expect(t, m.device.WriteAt([]byte{1}, diskBytes/2), nil)
		m.close()
		m.owner = New(nil)
		expectOpening(m, 0)
	})
	simulate(t, "all of it after a crash, by whatever route", func(t *testing.T) {
		m := calm(t)
		m.device.Abort()
		m.close()
		m.owner, m.uri = New(nil), "nbd+unix:///?socket=/store"
		expectOpening(m, quarantine)
	})
	simulate(t, "the rest of it for a device that we dropped", func(t *testing.T) {
		m := calm(t)
		m.device.Abort()
		m.close()
		time.Sleep(quarantine - time.Second)
		expectOpening(m, time.Second)
	})
	simulate(t, "the same if it comes back under another name", func(t *testing.T) {
		m := calm(t)
		m.device.Abort()
		m.close()
		time.Sleep(quarantine - time.Second)
		m.uri = "nbd://alias"
		expectOpening(m, time.Second)
	})
	simulate(t, "a pause and no error, though the timeout is shorter", func(t *testing.T) {
		m := calm(t)
		m.store.swallowNext()
		began := time.Now()
		time.AfterFunc(quarantine/2, func() {
			if m.device.Stalled() < quarantine/3 {
				t.Error("a mirror would not know to go on without the device")
			}
		})
		expect(t, errors.Join(m.device.WriteAt([]byte{1}, diskBytes/2), m.device.Sync(), m.owner.Owned()), nil)
		if took := time.Since(began); took.Truncate(time.Second) != quarantine {
			t.Errorf("the write took %v", took)
		}
		m.close()
		expectOpening(m, 0)
	})
}
