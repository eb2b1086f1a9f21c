package reading

import (
	"sync"
	"sync/atomic"
)

// epochs lets a checkpoint wait for the readers that may still hold an old
// address, while those that start later go on.
type epochs struct {
	current atomic.Uint32
	locks   [2]sync.RWMutex
}

// enter begins a read, which ends with RUnlock on the result.
func (e *epochs) enter() *sync.RWMutex {
	for {
		n := e.current.Load()
		if lock := &e.locks[n%2]; lock.TryRLock() {
			if e.current.Load() == n {
				return lock
			}
			lock.RUnlock()
		}
	}
}

// advance returns once every read that began before it has ended. Calls must
// not overlap.
func (e *epochs) advance() {
	lock := &e.locks[(e.current.Add(1)-1)%2]
	lock.Lock()
	defer lock.Unlock()
}
