package simdisk

import (
	"fmt"
	"io/fs"
	"syscall"
)

// cacheMissChance makes callers of TryReadAt take both of their paths.
const cacheMissChance = 0.25

// handle is a process's view of a disk.
type handle struct {
	disk       *Disk
	boot, life int
	closed     bool
}

// use runs an operation under the machine's lock, if the handle is alive and
// the range is on the disk.
func (h *handle) use(off, length int64, operation func(*Machine, *Disk) error) error {
	m := h.disk.machine
	m.mu.Lock()
	defer m.mu.Unlock()
	if h.boot != m.boot {
		return ErrPowerCut
	}
	if h.closed {
		return fs.ErrClosed
	}
	if h.disk.dead || h.life != h.disk.life {
		return failure("dead disk", off, syscall.EIO)
	}
	if err := h.disk.checkRange(off, length); err != nil {
		return err
	}
	return operation(m, h.disk)
}

// mutate is use for an operation during which the power can fail.
func (h *handle) mutate(off, length int64, operation func(m *Machine, d *Disk, cutting bool) error) error {
	return h.use(off, length, func(m *Machine, d *Disk) error {
		cutting := m.countOperation()
		err := operation(m, d, cutting)
		switch {
		case !cutting:
			return err
		case m.onlyKill:
			m.kill()
		default:
			m.cut()
		}
		return ErrPowerCut
	})
}

func failure(operation string, off int64, errno syscall.Errno) error {
	return fmt.Errorf("simdisk: %s at offset %d: %w", operation, off, errno)
}

func (h *handle) ReadAt(p []byte, off int64) error {
	return h.use(off, int64(len(p)), func(m *Machine, d *Disk) error {
		if m.elapsed += d.delay; !d.readable(off, int64(len(p))) || m.inject(m.faults.Read, &m.injected.Read) {
			d.stats.Reads++
			return failure("read", off, syscall.EIO)
		}
		h.deliver(p, off)
		return nil
	})
}

func (h *handle) ReadOnce(p []byte, off int64) error { return h.ReadAt(p, off) }

func (h *handle) TryReadAt(p []byte, off int64) bool {
	err := h.use(off, int64(len(p)), func(m *Machine, d *Disk) error {
		// While reads can fail, all of them go to ReadAt, which can say so.
		if d.Remote || d.delay > 0 || m.faults.Read > 0 || !d.readable(off, int64(len(p))) || m.random.Float64() < cacheMissChance {
			return syscall.EAGAIN
		}
		h.deliver(p, off)
		return nil
	})
	return err == nil
}

func (h *handle) deliver(p []byte, off int64) {
	d, m := h.disk, h.disk.machine
	d.stats.Reads++
	d.stats.BytesRead += int64(len(p))
	d.load(p, off)
	for at := max(off, d.garbled.start); at < min(off+int64(len(p)), d.garbled.end); at++ {
		p[at-off] ^= 0xff
	}
	if len(p) > 0 && m.inject(m.faults.FlipOnRead, &m.injected.FlipOnRead) {
		p[m.random.IntN(len(p))] ^= 1 << m.random.IntN(8)
	}
}

func (h *handle) WriteAt(p []byte, off int64) error {
	length := int64(len(p))
	return h.mutate(off, length, func(m *Machine, d *Disk, _ bool) error {
		m.elapsed += d.delay
		d.stats.Writes++
		d.stats.BytesWritten += length
		if m.inject(m.faults.Write, &m.injected.Write) {
			d.store(p[:max(sectorFloor(off+m.random.Int64N(length+1))-off, 0)], off)
			return failure("write", off, syscall.EIO)
		}
		if off < d.garbled.end && d.garbled.start < off+length {
			d.garbled = span{}
		}
		target := off
		if places := (d.size-length)/pageBytes + 1; places > 1 && m.inject(m.faults.Misdirect, &m.injected.Misdirect) {
			target = (off/pageBytes + 1 + m.random.Int64N(places-1)) % places * pageBytes
		}
		if !d.store(p, target) {
			return failure("write", off, syscall.ENOSPC)
		}
		return nil
	})
}

func (h *handle) Sync() error {
	return h.mutate(0, 0, func(m *Machine, d *Disk, cutting bool) error {
		m.elapsed += d.delay
		d.stats.Syncs++
		if cutting {
			return nil
		}
		if m.inject(m.faults.Sync, &m.injected.Sync) {
			d.settle(m.drawSurvival())
			return fmt.Errorf("simdisk: sync: %w", syscall.EIO)
		}
		d.persist()
		return nil
	})
}

// Cached is false for a disk that stands for a remote store.
func (h *handle) Cached() bool { return !h.disk.Remote }

// Prefetch promises nothing, so it does nothing.
func (h *handle) Prefetch(_, _ int64) {}

// Evict has no cache to empty.
func (h *handle) Evict(_, _ int64) {}

// Writeback promises nothing, so it does nothing.
func (h *handle) Writeback(_, _ int64) {}

func (h *handle) Reserve(off, length int64) error {
	return h.use(off, length, func(m *Machine, d *Disk) error {
		if m.inject(m.faults.Advice, &m.injected.Advice) {
			return failure("reserve", off, syscall.EIO)
		}
		for part := range pieces(off, length) {
			if !d.hasRoomFor(part.number) {
				return failure("reserve", off, syscall.ENOSPC)
			}
			d.update(part.number, func(s *slot) { s.reserved = true })
		}
		return nil
	})
}

func (h *handle) HostFreeBytes() (bytes int64, known bool) {
	d := h.disk
	d.machine.mu.Lock()
	defer d.machine.mu.Unlock()
	return max(0, d.hostLimit-d.allocatedPages*pageBytes), d.hostLimit > 0
}

func (h *handle) Discard(off, length int64) error {
	return h.mutate(off, length, func(m *Machine, d *Disk, _ bool) error {
		if m.inject(m.faults.Advice, &m.injected.Advice) {
			return failure("discard", off, syscall.EIO)
		}
		d.punch(off, length)
		return nil
	})
}

func (h *handle) Size() (size int64, err error) {
	err = h.use(0, 0, func(_ *Machine, d *Disk) error {
		size = d.size
		return nil
	})
	return size, err
}

// Resize is durable once it returns. One that is cut happens or does not.
func (h *handle) Resize(size int64) error {
	return h.mutate(0, 0, func(m *Machine, d *Disk, cutting bool) error {
		if size < 0 {
			return failure("resize", size, syscall.EINVAL)
		}
		if !cutting || m.random.IntN(2) == 0 {
			d.truncate(size)
		}
		return nil
	})
}

// Close syncs nothing, and succeeds on a dead handle too.
func (h *handle) Close() error {
	h.disk.machine.mu.Lock()
	defer h.disk.machine.mu.Unlock()
	h.closed = true
	return nil
}
