package nbdserver

import "sync"

const (
	maxWorkers              = 1024
	maxIdleWorkers          = 128
	maxWorkersPerConnection = 64

	// Once three quarters of the workers or of the arena are taken, the server is
	// crowded, and a connection gets no more than this.
	crowdedWorkers = 2
	crowdedBytes   = 2 * smallBytes
)

// budget lends workers and buffers to connections.
//
// A connection waits only for what it has borrowed itself. If it holds nothing
// and nothing is free, it does the work on its own goroutine in its own small
// buffer. So no client, however slow, can make another wait.
type budget struct {
	bufferBytes int

	mu       sync.Mutex
	accounts int
	arena    arena   // mapped while there are accounts
	busy     int     // workers lent
	idle     []*task // most recently used last
}

// account is what one connection has borrowed. The budget's mutex guards it.
type account struct {
	returned sync.Cond
	workers  int
	bytes    int
}

func (b *budget) open(a *account) (err error) {
	a.returned.L = &b.mu
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.accounts == 0 {
		if b.arena, err = mapArena(b.bufferBytes); err != nil {
			return err
		}
	}
	b.accounts++
	return nil
}

// close waits for the account's workers. The last account takes the idle
// workers and the arena with it.
func (b *budget) close(a *account) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for a.workers > 0 {
		a.returned.Wait()
	}
	if b.accounts--; b.accounts > 0 {
		return
	}
	for _, t := range b.idle {
		close(t.wake)
	}
	b.idle = nil
	b.arena.unmap()
}

// tryBorrow returns a worker's task with a buffer of size bytes, or nil. For a
// size above smallBytes the buffer may be shorter, but not shorter than that.
func (b *budget) tryBorrow(a *account, size int) *task {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lend(a, size)
}

// borrow is like tryBorrow, but gives up only once the account holds nothing.
func (b *budget) borrow(a *account, size int) *task {
	b.mu.Lock()
	defer b.mu.Unlock()
	for {
		if t := b.lend(a, size); t != nil || a.workers == 0 {
			return t
		}
		a.returned.Wait()
	}
}

func (b *budget) lend(a *account, size int) *task {
	workers, bytes := maxWorkersPerConnection, max(b.bufferBytes/8, crowdedBytes)
	if b.busy >= maxWorkers/4*3 || b.arena.usedBytes >= b.bufferBytes/4*3 {
		workers, bytes = crowdedWorkers, crowdedBytes
	}
	size = min(size, bytes)
	if b.busy >= maxWorkers || a.workers >= workers || size > 0 && a.bytes+size > bytes {
		return nil
	}
	var buffer []byte
	var page uint
	if size > 0 {
		if buffer, page = b.arena.take(size); buffer == nil {
			return nil
		}
	}
	var t *task
	if last := len(b.idle) - 1; last >= 0 {
		t, b.idle = b.idle[last], b.idle[:last]
	} else {
		t = &task{wake: make(chan struct{}, 1)}
		go b.work(t)
	}
	t.buffer, t.page = buffer, page
	b.busy++
	a.workers++
	a.bytes += size
	return t
}

func (b *budget) work(t *task) {
	for range t.wake {
		t.run()
		b.giveBack(&t.conn.account, t)
	}
}

func (b *budget) giveBack(a *account, t *task) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if t.buffer != nil {
		b.arena.give(t.buffer, t.page)
	}
	b.busy--
	a.workers--
	a.bytes -= len(t.buffer)
	a.returned.Signal()
	t.job, t.buffer = job{}, nil
	if len(b.idle) < maxIdleWorkers {
		b.idle = append(b.idle, t)
	} else {
		close(t.wake)
	}
}

// hasLent reports whether workers are busy for an account.
func (b *budget) hasLent(a *account) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return a.workers > 0
}

func (b *budget) residentBytes() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return int64(b.arena.touchedBytes)
}
