package pool

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// Job is long work in progress.
type Job struct {
	Kind       string `json:"kind"`
	DoneBytes  int64  `json:"done_bytes"`
	TotalBytes int64  `json:"total_bytes"`
}

// job is a Job as its worker sees it.
type job struct {
	kind        string // empty if it is not listed
	done, total atomic.Int64
	progress    Progress
}

func (j *job) advance(bytes int64) {
	done := j.done.Add(bytes)
	if j.progress != nil {
		j.progress(done, max(done, j.total.Load()))
	}
}

// signal wakes a background goroutine.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// work tracks all that Close has to stop and wait for.
type work struct {
	ctx    context.Context
	cancel context.CancelFunc
	group  sync.WaitGroup

	mu   sync.Mutex
	jobs []*job

	write, checkpoint, merge, clean signal
	healWanted                      atomic.Bool
	busy                            atomic.Bool  // clients made requests in the last second
	starving                        atomic.Int32 // clients that wait for space
	failureLogged                   sync.Once
	warnings                        rate.Sometimes
}

func (w *work) init() {
	w.ctx, w.cancel = context.WithCancel(context.Background())
	w.write, w.checkpoint, w.merge, w.clean = make(signal, 1), make(signal, 1), make(signal, 1), make(signal, 1)
	w.warnings.Interval = 10 * time.Second
}

// begin registers a job. Its context also ends when the pool closes, and end
// must be called.
func (w *work) begin(ctx context.Context, kind string, progress Progress) (_ context.Context, j *job, end func()) {
	ctx, cancel := context.WithCancel(ctx)
	j = &job{kind: kind, progress: progress}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ctx.Err() != nil {
		cancel()
		return ctx, j, cancel
	}
	release := context.AfterFunc(w.ctx, cancel)
	w.group.Add(1)
	w.jobs = append(w.jobs, j)
	return ctx, j, func() {
		release()
		cancel()
		w.mu.Lock()
		defer w.mu.Unlock()
		w.jobs = slices.DeleteFunc(w.jobs, func(o *job) bool { return o == j })
		w.group.Done()
	}
}

func (w *work) list() []Job {
	w.mu.Lock()
	defer w.mu.Unlock()
	jobs := []Job{}
	for _, j := range w.jobs {
		if j.kind != "" {
			jobs = append(jobs, Job{j.kind, j.done.Load(), max(j.done.Load(), j.total.Load())})
		}
	}
	return jobs
}

// stop ends all work, and reports whether this was the first call.
func (w *work) stop() bool {
	w.mu.Lock()
	first := w.ctx.Err() == nil
	w.cancel()
	w.mu.Unlock()
	w.group.Wait()
	return first
}
