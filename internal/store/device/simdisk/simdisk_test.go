package simdisk

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
)

func expect(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func filled(value byte, length int) []byte { return bytes.Repeat([]byte{value}, length) }

func peek(d *Disk, off int64, length int) []byte {
	p := make([]byte, length)
	d.Peek(p, off)
	return p
}

func expectBytes(t *testing.T, d *Disk, off int64, want []byte) {
	t.Helper()
	if !bytes.Equal(peek(d, off, len(want)), want) {
		t.Fatalf("wrong content in the %d bytes at %d", len(want), off)
	}
}

// runModel checks that reads see every change, and that after a cut each sector
// holds a value that it had since the last sync. It returns the final image.
func runModel(t *testing.T, seed uint64) []byte {
	t.Helper()
	const size = 12 * pageBytes
	random := rand.New(rand.NewPCG(seed, 0))
	m := NewMachine(seed)
	d := m.NewDisk(size)
	h := d.Open()
	model := make([]byte, size)
	history := [][]byte{slices.Clone(model)}
	for step := range 150 {
		off := random.IntN(size)
		length := random.IntN(size - off + 1)
		switch random.IntN(10) {
		case 0:
			expect(t, h.Sync(), nil)
			history = nil
		case 1:
			m.Cut()
			h, model = d.Open(), peek(d, 0, size)
			for at := 0; at < size; at += sectorBytes {
				if !slices.ContainsFunc(history, func(old []byte) bool { return bytes.Equal(old[at:][:sectorBytes], model[at:][:sectorBytes]) }) {
					t.Fatalf("seed %d, step %d: the sector at %d holds a value that it may not", seed, step, at)
				}
			}
			history = nil
		case 2:
			m.Kill()
			h = d.Open()
		case 3, 4:
			expect(t, h.Discard(int64(off), int64(length)), nil)
			clear(model[off:][:length])
		case 5:
			d.Overwrite(filled(0xff, length), int64(off))
			for _, image := range append(history, model) {
				copy(image[off:], filled(0xff, length))
			}
		case 6:
			expect(t, errors.Join(h.Resize(int64(off)), h.Resize(size)), nil)
			for _, image := range append(history, model) {
				clear(image[off:])
			}
		default:
			p := filled(byte(step%250+1), length)
			expect(t, h.WriteAt(p, int64(off)), nil)
			copy(model[off:], p)
		}
		history = append(history, slices.Clone(model))
		expectBytes(t, d, 0, model)
	}
	expect(t, errors.Join(h.Discard(0, size), h.Sync()), nil)
	if d.AllocatedBytes() != 0 || len(d.slots) != 0 {
		t.Fatalf("an empty disk keeps %d bytes in %d slots", d.AllocatedBytes(), len(d.slots))
	}
	return model
}

func TestMatchesModelAndReplays(t *testing.T) {
	for seed := range uint64(20) {
		if first := runModel(t, seed); !bytes.Equal(first, runModel(t, seed)) {
			t.Fatalf("seed %d gave two outcomes", seed)
		}
	}
}

func TestCutsVary(t *testing.T) {
	const writes = 20
	seen := map[string]bool{}
	for seed := range uint64(400) {
		m := NewMachine(seed)
		d := m.NewDisk(1 << 50)
		h := d.Open()
		for i := range int64(writes) {
			expect(t, h.WriteAt(filled(1, pageBytes), i*pageBytes), nil)
		}
		m.Kill() // must leave the writes unsynced
		m.Cut()
		var kept, lost int
		for i := range int64(writes) {
			switch bytes.Count(peek(d, i*pageBytes, pageBytes), []byte{1}) {
			case 0:
				lost++
			case pageBytes:
				kept++
				seen["reordered"] = seen["reordered"] || lost > 0
			default:
				seen["torn"] = true
			}
		}
		seen["all kept"] = seen["all kept"] || kept == writes
		seen["all lost"] = seen["all lost"] || lost == writes
	}
	for _, outcome := range []string{"reordered", "torn", "all kept", "all lost"} {
		if !seen[outcome] {
			t.Errorf("never saw: %s", outcome)
		}
	}
}

func TestCutAfterCountsAllDisks(t *testing.T) {
	m := NewMachine(1)
	d := m.NewDisk(1 << 50)
	a, b := d.Open(), m.NewDisk(pageBytes).Open()
	m.CutAfter(4)
	expect(t, errors.Join(a.WriteAt([]byte{1}, 0), b.Resize(1), a.Discard(0, 1<<50)), nil)
	expect(t, b.Sync(), ErrPowerCut)
	if !m.Down() || m.Operations() != 4 {
		t.Fatalf("down %v after %d operations", m.Down(), m.Operations())
	}
	fresh := d.Open()
	expect(t, a.ReadAt(nil, 0), ErrPowerCut)
	expect(t, errors.Join(fresh.Sync(), fresh.Close()), nil)
	expect(t, fresh.Sync(), fs.ErrClosed)
	if m.Down() {
		t.Fatal("down after Open")
	}
}

func TestFailedSyncLosesWritesSilently(t *testing.T) {
	lost := 0
	want := filled(1, pageBytes)
	for seed := range uint64(20) {
		m := NewMachine(seed)
		d := m.NewDisk(pageBytes)
		h := d.Open()
		m.SetFaults(Faults{Sync: 1})
		expect(t, h.WriteAt(want, 0), nil)
		expect(t, h.Sync(), syscall.EIO)
		m.SetFaults(Faults{})
		expect(t, h.Sync(), nil)
		expectBytes(t, d, 0, want)
		m.Kill()
		if !bytes.Equal(peek(d, 0, pageBytes), want) {
			lost++
		}
	}
	if lost == 0 || lost == 20 {
		t.Fatalf("%d of 20 writes were lost", lost)
	}
}

func TestInjectedFaults(t *testing.T) {
	m := NewMachine(1)
	d := m.NewDisk(2 * pageBytes)
	h := d.Open()
	p := make([]byte, pageBytes)
	m.SetFaults(Faults{FlipOnRead: 1, Misdirect: 1})
	expect(t, h.ReadAt(p, 0), nil)
	if bytes.Count(p, []byte{0}) != pageBytes-1 {
		t.Error("not exactly one byte was changed")
	}
	expect(t, h.WriteAt(filled(1, pageBytes), 0), nil)
	expectBytes(t, d, 0, append(filled(0, pageBytes), filled(1, pageBytes)...))
	m.SetFaults(Faults{Read: 1, Write: 1})
	expect(t, h.ReadAt(p, 0), syscall.EIO)
	expect(t, h.WriteAt(p, 0), syscall.EIO)
	if got := m.Injected(); got != (Counts{Read: 1, Write: 1, FlipOnRead: 1, Misdirect: 1}) {
		t.Errorf("injected %+v", got)
	}
	if got := d.Stats(); got != (Stats{Reads: 2, Writes: 2, BytesRead: pageBytes, BytesWritten: 2 * pageBytes}) {
		t.Errorf("stats %+v", got)
	}
}

func TestDamageLastsAndCopiesAreApart(t *testing.T) {
	m := NewMachine(1)
	d := m.NewDisk(pageBytes)
	h := d.Open()
	expect(t, h.WriteAt([]byte{1}, 7), nil)
	twin := d.Copy()
	d.FlipBit(7, 2)
	expect(t, h.Sync(), nil)
	m.Cut()
	expectBytes(t, d, 7, []byte{5})
	expectBytes(t, twin, 7, []byte{1})

	h = d.Open()
	sector := make([]byte, sectorBytes)
	d.SetUnreadable(sectorBytes+1, sectorBytes)
	expect(t, h.ReadAt(sector, 0), nil)
	expect(t, h.ReadAt(sector, 1), syscall.EIO)
	expect(t, h.WriteAt(sector, sectorBytes), nil)
	expect(t, h.ReadAt(sector, sectorBytes), nil)
	expect(t, h.ReadAt(sector, 2*sectorBytes), syscall.EIO)
}

func TestHostLimit(t *testing.T) {
	d := NewMachine(1).NewDisk(1 << 20)
	h := d.Open()
	d.SetHostLimit(2 * pageBytes)
	expect(t, h.Reserve(0, 2*pageBytes), nil)
	expect(t, h.Reserve(2*pageBytes, 1), syscall.ENOSPC)
	expect(t, h.WriteAt([]byte{1}, 2*pageBytes), syscall.ENOSPC)
	expect(t, h.WriteAt(filled(1, 2*pageBytes), 0), nil)
	expect(t, h.Discard(0, pageBytes), nil)
	expect(t, h.WriteAt([]byte{1}, 2*pageBytes), nil)
	if got := d.AllocatedBytes(); got != 2*pageBytes {
		t.Fatalf("%d bytes allocated", got)
	}
}
