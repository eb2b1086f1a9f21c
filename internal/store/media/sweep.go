package media

import (
	"slices"
	"sync"

	"dedupvol/allocator"
)

const (
	// sweepBytes is the shortest request that waits for its turn in a sweep. A disk orders
	// shorter ones well by itself, if it is given many at once.
	sweepBytes = 128 << 10
	// A request goes next once later ones of maxOvertakenBytes in all have gone before it.
	maxOvertakenBytes = 16 << 20
)

// sweep gives a slow device its long requests one at a time, by ascending address. Goroutines
// that work on neighbouring ranges would otherwise arrive in any order, and each would pay for a seek.
type sweep struct {
	mu      sync.Mutex
	busy    bool
	head    allocator.Address // the end of the last request
	waiting []*turn           // by arrival
}

// turn is a request that waits in a sweep.
type turn struct {
	allocator.Extent
	overtaken int64 // bytes
	begin     chan struct{}
}

// inTurn calls request, which reads or writes e, when that suits m.
func (m *member) inTurn(e allocator.Extent, request func()) {
	if e.Bytes() >= sweepBytes && m.seeks() {
		m.sweep.enter(e)
		defer m.sweep.leave()
	}
	request()
}

func (w *sweep) enter(e allocator.Extent) {
	w.mu.Lock()
	if !w.busy {
		w.busy, w.head = true, e.End
		w.mu.Unlock()
		return
	}
	t := &turn{Extent: e, begin: make(chan struct{})}
	w.waiting = append(w.waiting, t)
	w.mu.Unlock()
	<-t.begin
}

func (w *sweep) leave() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.busy = len(w.waiting) > 0; !w.busy {
		return
	}
	next := 0
	for i, t := range w.waiting {
		// The difference wraps around for what lies behind the head, so that comes last.
		if t.Start-w.head < w.waiting[next].Start-w.head && w.waiting[0].overtaken < maxOvertakenBytes {
			next = i
		}
	}
	for _, t := range w.waiting[:next] {
		t.overtaken += w.waiting[next].Bytes()
	}
	w.head = w.waiting[next].End
	close(w.waiting[next].begin)
	w.waiting = slices.Delete(w.waiting, next, next+1)
}
