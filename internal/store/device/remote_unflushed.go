package device

import (
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"dedupvol/internal/store/nbdclient"
)

// A write that finds either bound reached is followed by a flush.
const (
	maxUnflushedBytes  = 64 << 20
	maxUnflushedWrites = 4096
)

// resendDepth is how many writes are sent again at once.
const resendDepth = 64

// writeNumber counts a device's answered writes, from 1.
type writeNumber uint64

type keptWrite struct {
	number      writeNumber
	off, length int64
}

func (w keptWrite) overlaps(other keptWrite) bool {
	return w.off < other.off+other.length && other.off < w.off+w.length
}

// unflushedWrites are the writes that the server has answered and no flush has
// covered, in the order of their answers.
type unflushedWrites struct {
	mu                sync.Mutex
	answered, flushed writeNumber
	writes            []keptWrite
	// data has their bytes, one after another. It is mapped outside the Go heap,
	// whose limit is set by what the pool needs.
	data []byte
}

// keep numbers a write, and copies it if there is room. If there is none, the
// caller must flush through that number before it returns.
func (u *unflushedWrites) keep(p []byte, off int64) (number writeNumber, kept bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.answered++
	if u.data == nil {
		if memory, err := unix.Mmap(-1, 0, maxUnflushedBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err == nil {
			u.data = memory[:0]
		}
	}
	if len(p) > cap(u.data)-len(u.data) || len(u.writes) == maxUnflushedWrites {
		return u.answered, false
	}
	u.writes, u.data = append(u.writes, keptWrite{u.answered, off, int64(len(p))}), append(u.data, p...)
	return u.answered, true
}

func (u *unflushedWrites) last() writeNumber {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.answered
}

func (u *unflushedWrites) isFlushed(number writeNumber) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return number <= u.flushed
}

// forget drops the writes that a flush has covered.
func (u *unflushedWrites) forget(through writeNumber) {
	u.mu.Lock()
	defer u.mu.Unlock()
	count, bytes := 0, int64(0)
	for ; count < len(u.writes) && u.writes[count].number <= through; count++ {
		bytes += u.writes[count].length
	}
	u.flushed, u.writes = through, slices.Delete(u.writes, 0, count)
	u.data = u.data[:copy(u.data, u.data[bytes:])]
}

// sendAgain writes them all to a new connection, in order where they overlap.
// No write or flush may run meanwhile.
func (u *unflushedWrites) sendAgain(client *nbdclient.Client) error {
	u.mu.Lock()
	writes, data := u.writes, u.data
	u.mu.Unlock()
	for len(writes) > 0 {
		var batch errgroup.Group
		count := 0
		for ; count < min(len(writes), resendDepth) && !slices.ContainsFunc(writes[:count], writes[count].overlaps); count++ {
			w := writes[count]
			p := data[:w.length]
			data = data[w.length:]
			batch.Go(func() error { return client.WriteAt(p, w.off) })
		}
		if err := batch.Wait(); err != nil {
			return fmt.Errorf("sending the unflushed writes again: %w", err)
		}
		writes = writes[count:]
	}
	return nil
}

func (u *unflushedWrites) free() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	memory := u.data[:cap(u.data)]
	u.writes, u.data = nil, nil
	if len(memory) == 0 {
		return nil
	}
	return unix.Munmap(memory)
}
