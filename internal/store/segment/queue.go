package segment

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
)

const (
	// Writers is how many goroutines calling WriteOut keep the devices busy.
	Writers = 4
	// maxQueued is how many closed frames may wait before appenders do too.
	maxQueued = tailSlots - 4

	// After smallFlushes flushes in a row of at most smallFlushBytes each, the log
	// writes prepareBytes of zeroes ahead of its head. See prepare.
	smallFlushBytes = 32 << 10
	smallFlushes    = 16
	prepareBytes    = 512 << 10

	noSlot = -1
)

var zeroes [prepareBytes]byte

type progress uint8

const (
	waiting progress = iota
	writing
	written
)

// pending is a write that has its place in the log. Several are made at once,
// and in any order: until a sync, a crash may keep any of them anyway.
type pending struct {
	at       allocator.Address
	data     []byte
	slot     int                  // of the tail, if data lies there
	summary  *summary             // if data is one
	link     bool                 // data is the frame that ends its segment
	filler   bool                 // data is zeroes ahead of the head, which later writes must follow
	slow     []allocator.DeviceID // the slow devices that it goes to
	progress progress
}

func (l *Log) push(p *pending) {
	p.slow = l.slowDevices(p.at)
	l.queue = append(l.queue, p)
	l.countQueued()
	l.waiting.Add(1)
	l.pushed.Store(true)
}

// NeedsWriter reports whether WriteOut has got something to write since this was last asked.
func (l *Log) NeedsWriter() bool {
	return l.pushed.Load() && l.pushed.Swap(false) && l.waiting.Load() > 0
}

// Congested reports whether appenders should wait for the devices.
func (l *Log) Congested() bool { return l.queued.Load() > maxQueued }

// WriteOut writes the frames that have filled up, and that nobody else is
// writing. more, if set, is called when another goroutine could help. A failure
// stops all writing.
func (l *Log) WriteOut(more func()) {
	if l.waiting.Load() == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for wrote := true; wrote; {
		wrote = l.writeNext(more)
	}
}

// AwaitRoom returns once the log is not congested. The next append then waits for no device.
func (l *Log) AwaitRoom() {
	if !l.Congested() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.queue) > 0 && len(l.queue[0].slow) > 0 {
		l.slowWaits.Add(1)
	}
	_ = l.writeUntil(func() bool { return !l.Congested() }) // the next append fails too
}

// writeNext makes one write, without holding mu meanwhile, and reports whether
// it did. A write that fails stays queued, so its blocks can still be read.
func (l *Log) writeNext(more func()) bool {
	p := l.nextWrite()
	if p == nil || l.Media.Err() != nil {
		return false
	}
	joined := l.joinable(p)
	for _, q := range joined {
		q.progress = writing
	}
	if l.waiting.Add(-int32(len(joined))) > 0 && more != nil {
		more()
	}
	l.mu.Unlock()
	to, err := l.writeJoined(joined)
	l.Media.NoteJournal(to.Starts())
	if p.summary != nil && !l.Seeks(p.at) {
		l.Prefetch(allocator.Span(p.at, int64(len(p.data)))) // deduplication will read it
	}
	l.mu.Lock()
	defer l.written.Broadcast()
	if err != nil {
		l.Media.Fail(fmt.Errorf("writing the log: %w", err))
		return false
	}
	for _, q := range joined {
		if q.progress = written; len(q.slow) > 0 {
			l.releaseEarly(q)
		}
	}
	for ; len(l.queue) > 0 && l.queue[0].progress == written; l.retired++ {
		if p = l.queue[0]; p.summary != nil {
			delete(l.summaries, p.summary.extent.Start)
			l.publishUnwritten()
		} else if p.slot != noSlot {
			l.freeSlots = append(l.freeSlots, p.slot)
		}
		l.queue = slices.Delete(l.queue, 0, 1)
	}
	l.countQueued()
	return true
}

// writeUntil writes, or waits for those who do, until done says so. The caller
// holds mu, and must not rely on what it saw before.
func (l *Log) writeUntil(done func() bool) error {
	for !done() {
		if err := l.Media.Err(); err != nil {
			return err
		}
		if !l.writeNext(nil) && l.Media.Err() == nil {
			l.written.Wait()
		}
	}
	return nil
}

// awaitSlot is called with mu held, and may let go of it.
func (l *Log) awaitSlot() error {
	if l.tail == nil {
		l.useTail(newTail(device.AlignedBuffer(TailBytes(l.Table.segmentBytes)), l.Table.segmentBytes))
	}
	return l.writeUntil(func() bool { return len(l.freeSlots) > 0 })
}

// Sync makes everything appended so far durable. Concurrent callers share the
// frame and the device's sync.
func (l *Log) Sync() error {
	l.mu.Lock()
	// Callers who come while a frame is being written share the next.
	retired, before := l.retired, l.retired+uint64(len(l.queue))
	err := l.writeUntil(func() bool { return l.retired >= before })
	l.prepare()
	sequence, target := l.at.Sequence, l.retired+uint64(len(l.queue))
	idle := target == retired
	err = cmp.Or(err, l.writeUntil(func() bool { return l.retired >= target }))
	l.mu.Unlock()
	if err != nil || idle && l.synced.Load() >= sequence {
		return err
	}
	if err := l.Media.SyncJournal(); err != nil {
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
		l.push(&pending{at: start, data: zeroes[:l.zeroed-start], filler: true, slot: noSlot})
	}
}

// publishUnwritten is called with mu held, when summaries has changed.
func (l *Log) publishUnwritten() { l.unwritten.Store(new(slices.Collect(maps.Keys(l.summaries)))) }

// isWritten reports whether all of the segment at an address is on the devices. It takes no
// lock, so that reads of sealed segments never wait for a writer.
func (l *Log) isWritten(at allocator.Address) bool {
	return !slices.Contains(*l.unwritten.Load(), l.Table.Extent(at).Start)
}

// readUnwritten fills p from the open frame or a queued write, and reports whether the
// bytes were there. Adjacent blocks are always in one frame, so p never spans two.
func (l *Log) readUnwritten(p []byte, at allocator.Address) bool {
	if l.isWritten(at) {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	from := func(start allocator.Address, data []byte) bool {
		return allocator.Span(start, int64(len(data))).Contains(at) && copy(p, data[at-start:]) == len(p)
	}
	for _, q := range l.queue {
		if !q.filler && from(q.at, q.data) {
			return true
		}
	}
	return from(l.at.Address, l.frame)
}
