package simdisk

import (
	"fmt"
	"slices"
	"time"

	"dedupvol/internal/store/device"
)

// Disk is one simulated medium. Its own methods act behind the backs of its
// handles, and panic on a range outside the disk.
type Disk struct {
	// Remote makes every read wait, as without a page cache. Set it before Open.
	Remote bool

	machine        *Machine
	size           int64
	slots          map[pageNumber]*slot
	unsynced       []change
	ghosts         []pageNumber // pages that may show changes which were dropped
	unreadable     []span
	dead           bool
	life           int // handles from an earlier one fail
	garbled        span
	allocatedPages int64
	hostLimit      int64
	hostFreedAt    time.Duration // on the machine's clock; 0 for never
	delay          time.Duration
	stats          Stats
}

// span is a range of bytes.
type span struct{ start, end int64 }

// Stats counts the calls that reached a disk through its handles.
type Stats struct {
	Reads, Writes, Syncs, BytesRead, BytesWritten int64
}

// Open returns a handle, which fails for good with ErrPowerCut after the next
// cut or kill.
func (d *Disk) Open() device.Device {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.machine.down = false
	return &handle{disk: d, boot: d.machine.boot, life: d.life}
}

// FlipBit lastingly inverts one bit, 0 to 7, of the byte at off.
func (d *Disk) FlipBit(off int64, bit uint) {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	if bit > 7 {
		panic(fmt.Sprintf("simdisk: a byte has no bit %d", bit))
	}
	d.mustHold(off, 1)
	d.tamper(slices.Collect(pieces(off, 1)), func(old *page, part piece) *page {
		edited := old.clone()
		edited[part.from] ^= 1 << bit
		return edited
	})
}

// Overwrite lastingly replaces the bytes at off.
func (d *Disk) Overwrite(p []byte, off int64) {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.mustHold(off, int64(len(p)))
	d.tamper(slices.Collect(pieces(off, int64(len(p)))), func(old *page, part piece) *page {
		edited := old.clone()
		copy(edited[part.from:part.to], p[part.done:])
		return edited
	})
	d.heal(off, int64(len(p)))
}

// Peek fills p with what a read free of faults would see.
func (d *Disk) Peek(p []byte, off int64) {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.mustHold(off, int64(len(p)))
	d.load(p, off)
}

// SetUnreadable makes reads fail with EIO on each sector that the range
// touches, until that whole sector is written or discarded.
func (d *Disk) SetUnreadable(off, length int64) {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.mustHold(off, length)
	if length > 0 {
		d.unreadable = append(d.unreadable, span{sectorFloor(off), sectorFloor(off + length + sectorBytes - 1)})
	}
}

// MakeReadable undoes every SetUnreadable.
func (d *Disk) MakeReadable() {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.unreadable = nil
}

// Garble makes reads return a range of bytes inverted, until it is written or
// another is given. What is stored does not change.
func (d *Disk) Garble(off, length int64) {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.garbled = span{off, off + length}
}

// Die makes every call fail with EIO, until Revive. The disk loses its
// unsynced writes as in a power cut.
func (d *Disk) Die() {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.settle(d.machine.drawSurvival())
	d.dropCache()
	d.dead, d.life = true, d.life+1
}

// Revive lets new handles work again.
func (d *Disk) Revive() {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.dead = false
}

// DiskOf returns the disk that a handle from Open belongs to.
func DiskOf(d device.Device) *Disk { return d.(*handle).disk }

// SetHostLimit makes Reserve and WriteAt fail with ENOSPC where they would
// allocate more than this in all. Zero means no limit.
func (d *Disk) SetHostLimit(bytes int64) {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	d.hostLimit = bytes
}

// SizeBytes is the disk's size now.
func (d *Disk) SizeBytes() int64 {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	return d.size
}

// AllocatedBytes is the size of the 4 KiB pages that are written or reserved.
func (d *Disk) AllocatedBytes() int64 {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	return d.allocatedPages * pageBytes
}

// Stats returns the counts so far.
func (d *Disk) Stats() Stats {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	return d.stats
}

// Copy adds a disk to the machine that durably holds what Peek sees now.
func (d *Disk) Copy() *Disk {
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	twin := d.machine.addDisk(d.size)
	for number, original := range d.slots {
		twin.update(number, func(s *slot) { s.visible, s.durable = original.visible, original.visible })
	}
	return twin
}

func (d *Disk) checkRange(off, length int64) error {
	if off < 0 || length < 0 || length > d.size-off {
		return fmt.Errorf("simdisk: %d bytes at offset %d lie outside the disk's %d", length, off, d.size)
	}
	return nil
}

func (d *Disk) mustHold(off, length int64) {
	if err := d.checkRange(off, length); err != nil {
		panic(err)
	}
}

func sectorFloor(off int64) int64 { return off - off%sectorBytes }

func (d *Disk) readable(off, length int64) bool {
	return !slices.ContainsFunc(d.unreadable, func(bad span) bool {
		return max(bad.start, off) < min(bad.end, off+length)
	})
}

// heal makes the sectors that lie wholly in a range readable.
func (d *Disk) heal(off, length int64) {
	start, end := sectorFloor(off+sectorBytes-1), sectorFloor(off+length)
	if start >= end {
		return
	}
	var left []span
	for _, bad := range d.unreadable {
		if bad.start < start {
			left = append(left, span{bad.start, min(bad.end, start)})
		}
		if bad.end > end {
			left = append(left, span{max(bad.start, end), bad.end})
		}
	}
	d.unreadable = left
}
