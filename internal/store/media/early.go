package media

import (
	"sync/atomic"
	"time"
)

// Some devices, such as virtual disks that their host caches, take as long over a
// sync as over the writes before it, and serve nothing meanwhile. Clients would stall
// at each checkpoint. Many short syncs cost such a device no more than one long one,
// and the log's tail hides each. Other devices would only lose by them.

const (
	// earlyBytes is how much is written between two early syncs.
	earlyBytes = 8 << 20
	// A sync of at least bulkBytes shows whether a device needs them: it does if that
	// takes longer than stallTime.
	bulkBytes, stallTime = 64 << 20, 30 * time.Millisecond
	// They end if they take more than so many times as long for each byte.
	maxEarlyCost = 2
)

// syncCost learns whether early syncs pay on a device.
type syncCost struct {
	unsyncedBytes atomic.Int64
	earlyPays     atomic.Bool

	// The device's syncMu guards these.
	bulkPerByte float64 // nanoseconds, in the last bulk sync
	earlyCost   float64 // the recent mean of the smaller ones, in multiples of that
}

// note learns from a sync of so many bytes.
func (c *syncCost) note(bytes int64, took time.Duration) {
	switch perByte := float64(took) / float64(bytes); {
	case bytes >= bulkBytes:
		c.bulkPerByte, c.earlyCost = perByte, 1
		c.earlyPays.Store(took > stallTime)
	case bytes >= earlyBytes && c.earlyPays.Load():
		// One slow sync does not decide.
		c.earlyCost += (min(perByte/c.bulkPerByte, 2*maxEarlyCost) - c.earlyCost) / 8
		c.earlyPays.Store(c.earlyCost <= maxEarlyCost)
	}
}

// SyncEarly syncs the devices on which that spares clients a stall later. It
// promises nothing. A failure is kept, as that of any sync. Slow devices are left alone,
// since the log's writers must not wait for them.
func (s *Set) SyncEarly() {
	for _, m := range s.all() {
		if m != nil && !m.seeks() && m.cost.earlyPays.Load() && m.cost.unsyncedBytes.Load() >= earlyBytes && m.syncMu.TryLock() {
			_ = s.syncLocked(m, m.writes.Load())
			m.syncMu.Unlock()
		}
	}
}
