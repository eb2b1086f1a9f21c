package simdisk

import (
	"context"
	"time"
)

// A Machine is a clock.Clock. Its time passes only while someone sleeps, or a slow disk works.

// Now returns the machine's time.
func (m *Machine) Now() time.Time {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).Add(m.elapsed)
}

// Sleep moves the machine's time on, and returns at once.
func (m *Machine) Sleep(_ context.Context, d time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.elapsed += max(0, d)
	for _, disk := range m.disks {
		if disk.hostFreedAt != 0 && disk.hostFreedAt <= m.elapsed {
			disk.hostLimit, disk.hostFreedAt = 0, 0
		}
	}
}

// SetDelay makes each read, write and sync of the disk take so long on the machine's clock.
func (d *Disk) SetDelay(delay time.Duration) {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.delay = delay
}

// FreeHostAfter lifts the host's limit once someone has slept until that much later.
func (d *Disk) FreeHostAfter(wait time.Duration) {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.hostFreedAt = d.machine.elapsed + wait
}
