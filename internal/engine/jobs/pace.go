package jobs

import (
	"sync"
	"time"
)

// Sleep waits, unless the job ends first.
func (j *Job) Sleep(d time.Duration) error {
	j.scheduler.options.Clock.Sleep(j, d)
	return j.Err()
}

// Throttle sleeps until bytes, the amount done since the job began, no longer exceeds
// rateBytes per second. A rate of 0 means no limit.
func (j *Job) Throttle(bytes, rateBytes int64) error {
	if rateBytes <= 0 {
		return j.Err()
	}
	return j.Sleep(time.Duration(float64(bytes)/float64(rateBytes)*float64(time.Second)) - j.scheduler.Since(j.began))
}

const (
	// yieldFactor is the ratio of rest to work while clients are making requests.
	yieldFactor = 2
	// maxRest is the most working time that one call of a pacer rests for, and the most
	// oversleeping that it is credited with.
	maxRest = 2 * time.Millisecond
)

// Pacer returns a function to call between small pieces of work. It rests
// while clients are active, unless one of them waits for space.
func (j *Job) Pacer() func() {
	var (
		mu   sync.Mutex
		owed time.Duration // negative after oversleeping
	)
	s := j.scheduler
	requests, since := s.requests.Load(), s.Now()
	return func() {
		s.Interleave()
		mu.Lock()
		defer mu.Unlock()
		if now := s.requests.Load(); s.Busy() && now != requests && s.urgent.Load() == 0 {
			requests, owed = now, owed+yieldFactor*min(s.Since(since), maxRest)
			start := s.Now()
			s.Sleep(owed)
			owed = max(owed-s.Since(start), -maxRest)
		}
		since = s.Now()
	}
}
