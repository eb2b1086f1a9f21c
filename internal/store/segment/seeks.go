package segment

import (
	"slices"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/redundancy"
)

// What the log does differently on devices of the slow class, where each request that does
// not continue the last costs a seek.

// Seeks reports whether reading an address goes to a slow device.
func (l *Log) Seeks(at allocator.Address) bool {
	return l.Media.Seeks([]allocator.Address{l.placeOf(at, Preferred)})
}

// slowDevices returns the slow devices that a write to an address goes to.
func (l *Log) slowDevices(at allocator.Address) (slow []allocator.DeviceID) {
	places := l.placement(at, media.Returning)
	for i, start := range places.Starts() {
		if l.Media.Seeks(places.Starts()[i : i+1]) {
			slow = append(slow, start.Device())
		}
	}
	return slow
}

// nextWrite returns the first queued write that may begin now, or nil. A slow device gets its
// writes one at a time and in order, while those of later segments keep the other devices busy.
func (l *Log) nextWrite() *pending {
	var owed []allocator.DeviceID // an earlier write
	for _, p := range l.queue {
		switch {
		case p.progress == written:
			continue
		case p.progress == waiting && !slices.ContainsFunc(p.slow, func(id allocator.DeviceID) bool { return slices.Contains(owed, id) }):
			return p
		case p.filler: // it would wipe out a later frame, whose devices may be of another class by now
			return nil
		}
		owed = append(owed, p.slow...)
	}
	return nil
}

// joinable returns p and, on slow devices, the waiting writes that continue it in its segment.
// A disk stands idle between two requests, so it gets them as one.
func (l *Log) joinable(p *pending) []*pending {
	joined, segment := []*pending{p}, l.Table.Extent(p.at)
	if len(p.slow) == 0 || p.filler {
		return joined
	}
	for _, q := range l.queue[slices.Index(l.queue, p)+1:] {
		// Nothing lies between a segment's link frame and its summary.
		gap := int64(q.at - p.at.Add(int64(len(p.data))))
		if q.progress != waiting || q.filler || !segment.Contains(q.at) || gap != 0 && (q.summary == nil || !p.link || gap < 0 || gap > maxBridgedBytes) {
			break
		}
		joined, p = append(joined, q), q
	}
	return joined
}

// writeJoined writes what joinable returned.
func (l *Log) writeJoined(joined []*pending) (redundancy.Placement, error) {
	first := joined[0]
	if len(joined) == 1 {
		return l.write(first.data, first.at)
	}
	buffer := takeWholeSegment(l.Table.segmentBytes)
	defer wholeSegments.Put(buffer)
	end := 0
	for _, p := range joined {
		start := int(p.at - first.at)
		clear((*buffer)[end:start])
		end = start + copy((*buffer)[start:], p.data)
	}
	return l.write((*buffer)[:end], first.at)
}

// releaseEarly is for a write that slow devices have taken. Earlier ones may still wait for other
// devices, so a frame gives its slot back now, and the appenders can keep all devices busy.
// Replay takes each frame from wherever it is, so the tail need not hold the last ones in a row.
func (l *Log) releaseEarly(p *pending) {
	if p.slot != noSlot {
		l.freeSlots, p.slot, p.data = append(l.freeSlots, p.slot), noSlot, nil
	}
	l.pushed.Store(true) // the next write to those devices may begin now
}

// countQueued updates the figure that Congested goes by. Of the writes to slow devices only those
// count that hold a slot, since it takes the frames of two segments to keep two sets of devices busy.
func (l *Log) countQueued() {
	var n int32
	for _, p := range l.queue {
		if len(p.slow) == 0 || p.slot != noSlot {
			n++
		}
	}
	if len(l.queue) > maxQueueLength {
		n = max(n, maxQueued+1)
	}
	l.queued.Store(n)
}

// maxQueueLength bounds how far other devices get ahead of one that is stuck.
const maxQueueLength = 4 * tailSlots

// SlowWaits counts how often appenders have had to wait for a slow device. While it rises,
// the log alone keeps those devices busy.
func (l *Log) SlowWaits() uint64 { return l.slowWaits.Load() }

// wholeSegments has the buffers for long requests to slow devices. A survivor there is written
// in one, since several are filled at once.
var wholeSegments sync.Pool

func takeWholeSegment(bytes int64) *[]byte {
	if buffer, ok := wholeSegments.Get().(*[]byte); ok && int64(len(*buffer)) == bytes {
		return buffer
	}
	return new(device.AlignedBuffer(int(bytes)))
}

// maxBridgedBytes is the longest gap before a summary that is cheaper to write than to skip.
const maxBridgedBytes = 256 << 10

// finishAtOnce writes a survivor that is all in its buffer together with its summary, if little
// lies between them, and reports whether it did.
func (s *Survivor) finishAtOnce(summary []byte) (bool, error) {
	if s.whole == nil || len(*s.whole)-len(summary)-len(s.buffer) > maxBridgedBytes {
		return false, nil
	}
	all := *s.whole
	clear(all[len(s.buffer):])
	copy(all[len(all)-len(summary):], summary)
	_, err := s.log.write(all, s.written)
	return true, err
}
