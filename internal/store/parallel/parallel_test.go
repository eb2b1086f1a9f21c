package parallel

import (
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"
)

func TestEachDoesAllPartsWithinTheLimitAndReturnsTheFirstError(t *testing.T) {
	for _, c := range []struct {
		runner Runner
		limit  int
		want   time.Duration
	}{{Goroutines{}, 6, time.Second}, {Goroutines{}, 2, 3 * time.Second}, {Goroutines{}, 1, 6 * time.Second}, {InTurn{}, 6, 6 * time.Second}} {
		synctest.Test(t, func(t *testing.T) {
			errs, start := []error{nil, io.EOF, nil, io.ErrShortWrite, nil, nil}, time.Now()
			err := c.runner.Each(len(errs), c.limit, func(i int) error {
				time.Sleep(time.Second)
				return errs[i]
			})
			if !errors.Is(err, io.EOF) || time.Since(start) != c.want {
				t.Errorf("%T with a limit of %d: %v after %v", c.runner, c.limit, err, time.Since(start))
			}
		})
	}
}
