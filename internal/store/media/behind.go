package media

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
)

// maxBehindBytes is how much may wait for one slow device before a writer has to write it.
const maxBehindBytes = 8 << 20

// behind holds the writes that a slow device has not been given yet. They are made by the next
// Sync, or before anything else touches their ranges, so no caller can tell that they waited.
type behind struct {
	bytes   atomic.Int64
	writing sync.Mutex // held while they are being made

	mu     sync.Mutex
	writes []heldWrite // oldest first; no two overlap
	sealed int         // how many of them are being made, and so must not grow
}

type heldWrite struct {
	at   allocator.Address
	data []byte
}

func (w heldWrite) extent() allocator.Extent { return allocator.Span(w.at, int64(len(w.data))) }

// WriteBehind is WriteAll, but does not wait for slow devices if a fast one has taken p. Many
// small writes to neighbouring pages then cost a slow device one seek.
func (s *Set) WriteBehind(p []byte, places []allocator.Address) error {
	var fast, slow []allocator.Address
	for i, at := range places {
		if s.Seeks(places[i : i+1]) {
			slow = append(slow, at)
		} else {
			fast = append(fast, at)
		}
	}
	if len(fast) == 0 || len(slow) == 0 {
		return s.WriteAll(p, places)
	}
	if taken, err := s.writeEach(p, fast); err != nil {
		return err
	} else if !taken {
		return s.WriteAll(p, slow)
	}
	for _, at := range slow {
		if m := s.member(at.Device()); m != nil {
			s.catchUpOn(m, allocator.Span(at, int64(len(p))))
			if m.behind.hold(p, at) > maxBehindBytes {
				s.catchUp(m)
			}
		}
	}
	return s.Err()
}

// hold keeps a copy of p, and returns how many bytes are held now.
func (b *behind) hold(p []byte, at allocator.Address) int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n := len(b.writes); n > b.sealed && b.writes[n-1].extent().End == at {
		b.writes[n-1].data = append(b.writes[n-1].data, p...)
	} else {
		b.writes = append(b.writes, heldWrite{at, slices.Clone(p)})
	}
	return b.bytes.Add(int64(len(p)))
}

// catchUpOn makes the writes that are held for m, if one of them touches e.
func (s *Set) catchUpOn(m *member, e allocator.Extent) {
	if m.behind.touches(e) {
		s.catchUp(m)
	}
}

func (b *behind) touches(e allocator.Extent) bool {
	if b.bytes.Load() == 0 {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.ContainsFunc(b.writes, func(w heldWrite) bool { return w.extent().Overlaps(e) })
}

// catchUp makes the writes that are held for m. Their callers were told that they succeeded,
// so a failure that the pool cannot do without stops all writing.
func (s *Set) catchUp(m *member) {
	b := &m.behind
	b.writing.Lock()
	defer b.writing.Unlock()
	b.mu.Lock()
	writes := slices.Clone(b.writes)
	b.sealed = len(writes)
	b.mu.Unlock()
	var bytes int64
	for _, w := range writes {
		if s.member(m.id) == m { // a device that has been out since gets its metadata anew
			if _, err := s.writePatiently(w.data, w.at); err != nil {
				s.Fail(fmt.Errorf("writing a copy of the metadata: %w", err))
			}
		}
		bytes += int64(len(w.data))
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.writes, b.sealed = slices.Delete(b.writes, 0, len(writes)), 0
	b.bytes.Add(-bytes)
}

// catchUpAll makes all the writes that are held.
func (s *Set) catchUpAll() {
	var lagging []*member
	for _, m := range s.all() {
		if m != nil && m.behind.bytes.Load() > 0 {
			lagging = append(lagging, m)
		}
	}
	_ = s.Each(len(lagging), func(i int) error { s.catchUp(lagging[i]); return nil }) // a failure is kept
}
