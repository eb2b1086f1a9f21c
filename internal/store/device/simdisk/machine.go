// Package simdisk is the faulty twin of a device, for tests: sparse disks in
// memory that lose power, fail and lie.
//
// All randomness comes from the machine's seed, so the same calls in the same
// order have the same outcome. Everything is safe for concurrent use.
package simdisk

import (
	"errors"
	"math/rand/v2"
	"sync"
	"time"
)

// ErrPowerCut is what a handle returns once its machine was cut or killed.
var ErrPowerCut = errors.New("simulated power cut")

// Faults holds the chance, from 0 to 1, of each fault in one operation.
type Faults struct {
	// Read fails a read with EIO.
	Read float64
	// Write fails a write with EIO, after doing some of it or none.
	Write float64
	// Sync fails a sync with EIO and drops unsynced writes as a cut would. As
	// on Linux, reads see them until the next cut or kill and later syncs succeed.
	Sync float64
	// FlipOnRead flips one bit in the returned bytes, and none on the disk.
	FlipOnRead float64
	// Misdirect reports success and puts the write at another 4 KiB boundary.
	Misdirect float64
	// Advice fails a discard or a reservation with EIO.
	Advice float64
}

// Counts says how often each fault has happened.
type Counts struct {
	Read, Write, Sync, FlipOnRead, Misdirect, Advice, NoSpace int
}

// Machine is a set of disks that share one power supply.
type Machine struct {
	mu         sync.Mutex // guards the machine, its disks and their handles
	random     *rand.Rand
	disks      []*Disk
	boot       int // handles from an earlier boot are dead
	down       bool
	operations int
	cutAt      int  // the operation that loses power; disarmed once passed
	onlyKill   bool // at cutAt
	powered    bool
	faults     Faults
	injected   Counts
	elapsed    time.Duration // on its clock
}

// NewMachine returns a machine with no disks and no faults.
func NewMachine(seed uint64) *Machine {
	return &Machine{random: rand.New(rand.NewPCG(seed, ^seed))}
}

// NewDisk adds a disk that reads as zeroes.
func (m *Machine) NewDisk(size int64) *Disk {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.addDisk(size)
}

func (m *Machine) addDisk(size int64) *Disk {
	d := &Disk{machine: m, size: size, slots: map[pageNumber]*slot{}}
	m.disks = append(m.disks, d)
	return d
}

// CutAfter makes the power fail during the n-th write, sync, discard or resize
// from now, on any disk. Zero disarms it, as does any cut or kill.
func (m *Machine) CutAfter(operations int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cutAt, m.onlyKill = m.operations+operations, false
}

// KillAfter is CutAfter for a kill.
func (m *Machine) KillAfter(operations int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cutAt, m.onlyKill = m.operations+operations, true
}

// Powered reports whether the last halt was a kill, which leaves memory as it was.
func (m *Machine) Powered() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.powered
}

// Cut makes the power fail now. Each unsynced write or discard is lost, kept or
// torn by sector, independently of the others.
func (m *Machine) Cut() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cut()
}

func (m *Machine) cut() {
	survival := m.drawSurvival()
	for _, d := range m.disks {
		d.settle(survival)
		d.dropCache()
	}
	m.halt()
	m.powered = false
}

// Kill ends the process: handles fail, but unsynced writes stay readable and
// stay unsynced.
func (m *Machine) Kill() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.kill()
}

func (m *Machine) kill() {
	for _, d := range m.disks {
		d.dropCache()
	}
	m.halt()
	m.powered = true
}

func (m *Machine) halt() {
	m.boot++
	m.down = true
	m.cutAt = 0
}

// Down reports whether a cut or kill has happened since the last Disk.Open.
func (m *Machine) Down() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.down
}

// Operations is the number of writes, syncs, discards and resizes so far.
func (m *Machine) Operations() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.operations
}

// SetFaults sets the chance of faults on all disks from now on.
func (m *Machine) SetFaults(f Faults) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.faults = f
}

// Injected counts the faults so far.
func (m *Machine) Injected() Counts {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.injected
}

// countOperation reports whether the power is to fail during this operation.
func (m *Machine) countOperation() bool {
	m.operations++
	return m.operations == m.cutAt
}

// inject decides whether a fault strikes, and counts it.
func (m *Machine) inject(chance float64, count *int) bool {
	if chance <= 0 || m.random.Float64() >= chance {
		return false
	}
	*count++
	return true
}

// survival is the chance that an unsynced change is torn and, if it is not,
// that it is kept.
type survival struct{ torn, kept float64 }

// drawSurvival favours the extremes: one hole in an otherwise whole log finds
// other bugs than a log that is mostly gone.
func (m *Machine) drawSurvival() survival {
	torn := [...]float64{0, 0.03, 0.2, 0.6}
	kept := [...]float64{0.02, 0.25, 0.5, 0.75, 0.9, 0.98}
	return survival{torn: torn[m.random.IntN(len(torn))], kept: kept[m.random.IntN(len(kept))]}
}
