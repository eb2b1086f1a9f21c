package nbdserver

import (
	"net"
	"sync/atomic"
	"testing"
	"time"

	"dedupvol/internal/nbd"
)

// workload is a round of requests, sent together and then awaited.
type workload struct {
	name       string
	inline     bool
	structured bool
	command    Command
	length     int64
	depth      int64
	thenFlush  bool
}

var workloads = []workload{
	{name: "read-4k-depth-32", inline: true, structured: true, command: CommandRead, length: 4096, depth: 32},
	{name: "read-4k-depth-32-workers", structured: true, command: CommandRead, length: 4096, depth: 32},
	{name: "write-4k-depth-32", inline: true, command: CommandWrite, length: 4096, depth: 32},
	{name: "write-4k-depth-32-workers", command: CommandWrite, length: 4096, depth: 32},
	{name: "write-4k-and-flush", inline: true, command: CommandWrite, length: 4096, depth: 1, thenFlush: true},
	{name: "read-1m-depth-8", structured: true, command: CommandRead, length: 1 << 20, depth: 8},
	{name: "read-1m-depth-8-simple", command: CommandRead, length: 1 << 20, depth: 8},
	{name: "write-1m-depth-8", command: CommandWrite, length: 1 << 20, depth: 8},
	{name: "write-4m", command: CommandWrite, length: 4 << 20, depth: 1},
}

// prepare returns a function that plays one round and does not itself allocate.
func (w workload) prepare(t testing.TB, options Options) (round func()) {
	export := newFeatured(int(w.length * w.depth))
	export.put(noise(1, len(export.data)), 0)
	var served Export = export.memory
	if w.inline {
		served = export
	}
	c := serve(t, served, options).connect(w.structured)
	must(t, c.SetDeadline(time.Now().Add(time.Hour)))
	var requests []byte
	for i := range w.depth {
		requests = append(requests, c.prepare(w.command, 0, i*w.length, w.length)...)
		if w.command == CommandWrite {
			requests = append(requests, noise(2, int(w.length))...)
		}
	}
	replyBytes := int64(nbd.SimpleReplyBytes)
	if w.command == CommandRead {
		if replyBytes += w.length; w.structured {
			replyBytes = w.length + (w.length+readPieceBytes-1)/readPieceBytes*dataChunkBytes
		}
	}
	replies, flush := make([]byte, w.depth*replyBytes), c.prepare(CommandFlush, 0, 0, 0)
	return func() {
		c.put(requests)
		c.fill(replies)
		if w.thenFlush {
			c.put(flush)
			c.fill(replies[:nbd.SimpleReplyBytes])
		}
	}
}

func TestRequestsDoNotAllocate(t *testing.T) {
	for _, w := range workloads {
		t.Run(w.name, func(t *testing.T) {
			w.depth = min(w.depth, max(1, (1<<20)/w.length))
			var observed atomic.Int64
			round := w.prepare(t, Options{Observe: func(_ Command, bytes int64, _ time.Duration, err error) {
				if err == nil {
					observed.Add(bytes)
				}
			}})
			const warmUp, runs = 10, 30
			for range warmUp {
				round()
			}
			// Starting one more worker allocates, now and then, in a deep round.
			if each := testing.AllocsPerRun(runs, round) / float64(w.depth); each > 0.25 {
				t.Errorf("%v allocations for each request", each)
			}
			equal(t, "bytes served", observed.Load(), (warmUp+1+runs)*w.depth*w.length)
		})
	}
}

func TestQueuedRepliesShareOneWrite(t *testing.T) {
	const followers = 10
	batches, release := make(chan int, followers+1), make(chan struct{})
	s := newSender(func(buffers *net.Buffers) error {
		batches <- len(*buffers)
		<-release
		return nil
	})
	sent := make(chan error)
	send := func() { sent <- s.send([]byte("reply")) }
	go send()
	equal(t, "first batch", <-batches, 1)
	for range followers {
		go send()
	}
	eventually(t, "all have queued", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.queue) == followers
	})
	close(release)
	for range followers + 1 {
		must(t, <-sent)
	}
	equal(t, "second batch", <-batches, followers)
}

func BenchmarkRounds(b *testing.B) {
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			round := w.prepare(b, Options{})
			b.SetBytes(w.length * w.depth)
			b.ReportAllocs()
			for b.Loop() {
				round()
			}
			b.ReportMetric(float64(int64(b.N)*w.depth)/b.Elapsed().Seconds(), "requests/s")
		})
	}
}
