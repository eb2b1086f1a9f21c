// Package parallel runs the parts of one piece of work. The engine is given a Runner, so
// that a simulation can run the same code on one goroutine.
package parallel

import (
	"cmp"
	"sync"
	"sync/atomic"
)

// Runner does the parts of some work.
type Runner interface {
	// Each calls do for each number below n, at most limit at a time. It waits for all the
	// calls, and returns the error of the lowest number that failed.
	Each(n, limit int, do func(i int) error) error
}

// Goroutines does the parts side by side.
type Goroutines struct{}

// Each implements Runner. The caller's goroutine does its share.
func (Goroutines) Each(n, limit int, do func(i int) error) error {
	if min(n, limit) <= 1 {
		return InTurn{}.Each(n, limit, do)
	}
	errs := make([]error, n)
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			errs[i] = do(i)
		}
	}
	var group sync.WaitGroup
	for range min(n, limit) - 1 {
		group.Go(work)
	}
	work()
	group.Wait()
	return cmp.Or(errs...)
}

// InTurn does the parts one after the other, on the caller's goroutine.
type InTurn struct{}

// Each implements Runner.
func (InTurn) Each(n, _ int, do func(i int) error) (first error) {
	for i := range n {
		if err := do(i); first == nil {
			first = err
		}
	}
	return first
}
