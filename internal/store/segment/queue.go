package segment

import (
	"fmt"

	"dedupvol/allocator"
)

const (
	// maxQueued is how many closed frames may wait before appenders do too.
	maxQueued = 4
	// maxSpare is how many frame buffers are kept for reuse.
	maxSpare = 8

	// See prepare.
	smallFlushBytes = 32 << 10
	smallFlushes    = 16
	prepareBytes    = 512 << 10
)

var zeroes [prepareBytes]byte

// pending is a write that has its place in the log but has not been made.
type pending struct {
	at      allocator.Address
	data    []byte
	summary *summary // if data is one
	filler  bool     // data is zeroes ahead of the head
}

func (l *Log) push(p pending) {
	l.queue = append(l.queue, p)
	l.queued.Store(int32(len(l.queue)))
}

func (l *Log) takeBuffer() []byte {
	if n := len(l.spare); n > 0 {
		b := l.spare[n-1]
		l.spare = l.spare[:n-1]
		return b
	}
	return make([]byte, 0, maxFrameBytes)
}

func (l *Log) buffer() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.takeBuffer()
}

func (l *Log) keepBuffer(b []byte) {
	if cap(b) == maxFrameBytes && len(l.spare) < maxSpare {
		l.spare = append(l.spare, b[:0])
	}
}

func (l *Log) recycle(b []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.keepBuffer(b)
}

// Queued reports whether WriteOut has anything to write.
func (l *Log) Queued() bool { return l.queued.Load() > 0 }

// Congested reports whether WriteOut would wait for another writer.
func (l *Log) Congested() bool { return l.queued.Load() > maxQueued }

// WriteOut writes the frames that have filled up, unless someone else is at
// it. Appenders call it once they hold no lock. A failure stops all writing.
func (l *Log) WriteOut() {
	if !l.Queued() {
		return
	}
	if l.Congested() {
		l.writeMu.Lock()
	} else if !l.writeMu.TryLock() {
		return
	}
	var room [maxQueued]allocator.Extent
	written := l.drain(room[:0])
	l.writeMu.Unlock()
	for _, e := range written {
		l.Media.Writeback(e)
	}
}

// drain writes what is queued now, and appends the extents to written. A write
// that fails stays queued, so its blocks can still be read.
func (l *Log) drain(written []allocator.Extent) []allocator.Extent {
	for range l.queued.Load() {
		l.mu.Lock()
		p := l.queue[0]
		l.mu.Unlock()
		if len(p.data) > 0 {
			if err := l.Media.WriteAt(p.data, p.at); err != nil {
				l.Media.Fail(fmt.Errorf("writing the log: %w", err))
				break
			}
			written = append(written, allocator.Span(p.at, int64(len(p.data))))
		}
		l.mu.Lock()
		l.queue = l.queue[:copy(l.queue, l.queue[1:])]
		l.queued.Store(int32(len(l.queue)))
		if p.summary != nil {
			delete(l.summaries, p.summary.extent.Start)
		}
		l.keepBuffer(p.data)
		l.mu.Unlock()
	}
	return written
}

// Sync makes everything appended so far durable. Concurrent callers share the
// frame and the device's sync.
func (l *Log) Sync() error {
	l.writeMu.Lock()
	l.mu.Lock()
	l.prepare()
	sequence, idle := l.at.Sequence, len(l.queue) == 0
	l.mu.Unlock()
	var room [maxQueued]allocator.Extent
	l.drain(room[:0])
	l.writeMu.Unlock()
	if idle && l.synced.Load() >= sequence {
		return nil
	}
	if err := l.Media.Sync(); err != nil {
		return err
	}
	for old := l.synced.Load(); old < sequence && !l.synced.CompareAndSwap(old, sequence); {
		old = l.synced.Load()
	}
	return nil
}

// prepare ends the open frame for a flush. When flushes keep coming with
// little data, it also writes zeroes ahead of the head: a file system can sync
// an overwrite without committing metadata of its own.
func (l *Log) prepare() {
	if l.frame == nil {
		return
	}
	if l.small++; len(l.frame) > smallFlushBytes {
		l.small = 0
	}
	l.closeFrame(0)
	if l.small < smallFlushes || l.zeroed >= l.at.Address.Add(smallFlushBytes) {
		return
	}
	start := max(l.zeroed, l.at.Address)
	if l.zeroed = min(start.Add(prepareBytes), l.head.extent.End); start < l.zeroed {
		l.push(pending{at: start, data: zeroes[:l.zeroed-start], filler: true})
	}
}

// readUnwritten relies on blocks that touch being in one frame.
func (l *Log) readUnwritten(p []byte, at allocator.Address) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	from := func(start allocator.Address, data []byte) bool {
		return allocator.Span(start, int64(len(data))).Contains(at) && copy(p, data[at-start:]) == len(p)
	}
	for i := range l.queue {
		if q := &l.queue[i]; !q.filler && from(q.at, q.data) {
			return true
		}
	}
	return from(l.at.Address, l.frame)
}
