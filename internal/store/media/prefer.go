package media

import (
	"time"

	"dedupvol/allocator"
)

const (
	// A device is passed over if its reads take slowerFactor times as long as
	// another's, and slowerMargin more. Anything less is noise, or a page cache.
	slowerFactor, slowerMargin = 3, 300 * time.Microsecond
	// remoteLatency is assumed of a device without a page cache, until it is known.
	remoteLatency = time.Millisecond
	// latencyLife is how long a measurement counts.
	latencyLife = time.Minute
	// sampleBytes is the size of read that latencies are scaled to.
	sampleBytes = 128 << 10
)

func (m *member) sample(began time.Time, bytes int) {
	now := time.Now()
	took := int64(now.Sub(began)) / int64(1+bytes/sampleBytes)
	if now.UnixNano()-m.sampled.Swap(now.UnixNano()) < int64(latencyLife) {
		took = (7*m.latency.Load() + took) / 8
	}
	m.latency.Store(took)
}

func (m *member) expectedLatency() time.Duration {
	switch {
	case time.Now().UnixNano()-m.sampled.Load() < int64(latencyLife):
		return time.Duration(m.latency.Load()) + m.stalled()
	case m.Cached():
		return 0
	}
	return remoteLatency + m.stalled()
}

// Prefer returns which of some copies to read. Among devices that are about as
// fast, the same turn always gives the same, so that the page cache holds one
// copy; different turns spread the reads.
func (s *Set) Prefer(places []allocator.Address, turn uint64) int {
	if len(places) == 1 {
		return 0
	}
	first := int(turn * 0x9e3779b97f4a7c15 >> 33 % uint64(len(places)))
	best, bestLatency := -1, time.Duration(0)
	for n := range places {
		i := (first + n) % len(places)
		m, err := s.find(places[i])
		if err != nil {
			continue
		}
		if s.Sequential {
			return i
		}
		if latency := m.expectedLatency(); best < 0 || bestLatency > slowerFactor*latency+slowerMargin {
			best, bestLatency = i, latency
		}
	}
	return max(best, 0)
}

// Mend puts good bytes, which were read from another copy, in the place of bad
// ones. It writes whole pages, and keeps what it can read of the rest of them.
// A failure only leaves the copy bad.
func (s *Set) Mend(good []byte, bad, from allocator.Address) {
	const sectorBytes = 512
	skip := int64(bad % allocator.PageBytes)
	pages := make([]byte, (skip+int64(len(good))+allocator.PageBytes-1)&^(allocator.PageBytes-1))
	s.mending.Lock() // two blocks can share a page
	defer s.mending.Unlock()
	if len(good) != len(pages) && s.ReadAt(pages, bad.Add(-skip)) != nil {
		for off := int64(0); off < int64(len(pages)); off += sectorBytes {
			if sector := pages[off:][:sectorBytes]; s.ReadAt(sector, bad.Add(off-skip)) != nil && s.ReadAt(sector, from.Add(off-skip)) != nil {
				clear(sector)
			}
		}
	}
	copy(pages[skip:], good)
	if done, _ := s.write(pages, bad.Add(-skip)); done {
		s.Mended.Add(1)
	}
}
