package media

import (
	"sync/atomic"
	"time"

	"dedupvol/allocator"
)

const (
	// A device is passed over if its reads take slowerFactor times as long as
	// another's, and slowerMargin more. Anything less is noise, or a page cache.
	slowerFactor, slowerMargin = 3, 300 * time.Microsecond
	// These are assumed of devices with and without a page cache, until they are known.
	localLatency, remoteLatency = 200 * time.Microsecond, time.Millisecond
	// latencyLife is how long a measurement counts.
	latencyLife = time.Minute
	// sampleBytes is the size of read that latencies are scaled to.
	sampleBytes = 128 << 10
	// A device is judged by the mean of at least fewestSamples reads, and of about
	// the last mostSamples. A run of hits or misses in the page cache must not
	// turn reads to another copy, which would then be cached a second time.
	fewestSamples, mostSamples = 64, 2048
)

// latency is how long a device's reads take. Of concurrent samples some may be lost.
type latency struct {
	mean, sampledAt atomic.Int64 // in nanoseconds
	samples         atomic.Int64
}

func (l *latency) add(began, ended time.Time, bytes int) {
	took, samples := int64(ended.Sub(began))/int64(1+bytes/sampleBytes), int64(1)
	if ended.UnixNano()-l.sampledAt.Swap(ended.UnixNano()) < int64(latencyLife) {
		samples = min(l.samples.Load()+1, mostSamples)
	}
	l.samples.Store(samples)
	l.mean.Add((took - l.mean.Load()) / samples)
}

// known returns the mean, if enough recent reads stand behind it.
func (l *latency) known(now time.Time) (time.Duration, bool) {
	return time.Duration(l.mean.Load()), l.samples.Load() >= fewestSamples && now.UnixNano()-l.sampledAt.Load() < int64(latencyLife)
}

// Prefer returns the index of the copy to read: one on a fast device, if there is any.
// Among devices that are about as fast it
// chooses by turn: one value always gives one copy, so that the page cache holds only
// that, and different values spread the reads over the devices.
func (s *Set) Prefer(places []allocator.Address, turn uint64) int {
	if len(places) == 1 {
		return 0
	}
	return s.preferAt(s.clock().Now(), places, turn)
}

func (s *Set) preferAt(now time.Time, places []allocator.Address, turn uint64) int {
	first := int(turn % uint64(len(places)))
	best, bestLatency := -1, time.Duration(0)
	fastOnly := s.Seeks(places) && s.hasFastCopy(places)
	for n := range places {
		i := (first + n) % len(places)
		m, err := s.find(places[i])
		if err != nil || fastOnly && m.seeks() {
			continue
		}
		latency, known := m.latency.known(now)
		if m.health.avoided.Load() {
			latency = time.Hour
		} else if !known && !m.Cached() {
			latency = remoteLatency
		} else if !known && best >= 0 && s.Cached(places[best]) && bestLatency < time.Hour {
			continue // its own turns will show whether it is faster
		} else if !known {
			latency = localLatency
		}
		if latency += m.stalled(); best < 0 || bestLatency > slowerFactor*latency+slowerMargin {
			best, bestLatency = i, latency
		}
	}
	return max(best, 0)
}
