package nbdserver

import (
	"bytes"
	"io"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"dedupvol/internal/nbd"
)

func TestConnectionLimit(t *testing.T) {
	f := serve(t, newMemory(4096), Options{MaxConnections: 2})
	first := f.connect(false)
	f.dial().greet(3)
	f.dial().expectClosed()
	equal(t, "stats", f.Stats(), Stats{Connections: 2, Accepted: 2, Refused: 1})
	must(t, first.Close())
	f.settle()
	f.connect(false).store(0, []byte("admitted"))
}

func TestHandshakeTimeout(t *testing.T) {
	f := serve(t, newMemory(4096), Options{HandshakeTimeout: 50 * time.Millisecond})
	_, err := io.ReadAll(f.dial())
	must(t, err)
	equal(t, "dropped", f.Stats().Dropped, 1)
}

func TestStalledClientsAreDroppedAndIdleOnesKept(t *testing.T) {
	export := newFeatured(maxPayloadBytes)
	export.put(noise(1, 1<<20), 0)
	f := serve(t, export, Options{StallTimeout: 200 * time.Millisecond})
	idle := f.connect(false)
	f.connect(false).put([]byte{0x25, 0x60})
	for _, length := range []int64{4096, 1 << 20} {
		f.connect(false).put(append(encodeRequest(request{command: CommandWrite, length: length}), 0, 0, 0))
	}
	f.connect(false).send(CommandRead, 0, 0, maxPayloadBytes)
	eventually(t, "the stalled are dropped", func() bool { return f.Stats().Connections == 1 })
	equal(t, "dropped", f.Stats().Dropped, 4)
	equalBytes(t, "data under the unfinished writes", idle.load(0, 4096), noise(1, 4096))
}

func TestUnfollowableRequestsAreDropped(t *testing.T) {
	f := serve(t, newMemory(4096), Options{})
	for _, input := range [][]byte{make([]byte, nbd.RequestBytes), encodeRequest(request{command: CommandWrite, length: 1<<32 - 1})} {
		c := f.connect(false)
		c.put(append(c.prepare(CommandRead, 0, 0, 512), input...))
		equal(t, "the request before", c.receive().code, nbd.CodeOK)
		c.expectClosed()
	}
	equal(t, "dropped", f.Stats().Dropped, 2)
}

func heapAndStackBytes() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc + stats.StackInuse)
}

func TestFiveHundredStalledClientsBlockNobody(t *testing.T) {
	const clients, bufferBytes = 500, 16 << 20
	export, data := newFeatured(maxPayloadBytes), noise(1, 4<<20)
	export.put(data, 0)
	f := serve(t, export, Options{BufferBytes: bufferBytes, StallTimeout: time.Hour})
	before := heapAndStackBytes()
	for i := range clients {
		switch c := f.connect(i%2 == 0); i % 3 {
		case 0:
			c.put(append(c.prepare(CommandWrite, 0, 0, maxPayloadBytes), "no more"...))
		case 1:
			c.put(bytes.Repeat(c.prepare(CommandRead, 0, 0, 300<<10), 100))
		default:
			c.put(append(bytes.Repeat(c.prepare(CommandRead, 0, 0, 4096), 100), bytes.Repeat(c.prepare(CommandCache, 0, 0, 1), 100)...))
		}
	}
	eventually(t, "the shared buffers run out", func() bool { return f.Stats().BufferBytes > bufferBytes-crowdedBytes })
	if each := (heapAndStackBytes() - before) / clients; each > 128<<10 {
		t.Errorf("a stalled client costs %d bytes", each)
	}
	for _, structured := range []bool{false, true} {
		c := f.connect(structured)
		c.store(8<<20, data)
		equal(t, "flush", c.do(CommandFlush, 0, 0, 0).code, nbd.CodeOK)
		equalBytes(t, "read", c.load(8<<20, len(data)), data)
	}
	f.settle()
	equal(t, "connections", f.Stats().Connections, clients+2)
	must(t, f.Shutdown(t.Context()))
	equal(t, "closes", export.closes.Load(), clients+2)
	equal(t, "buffers kept", f.Stats().BufferBytes, 0)
}

func TestBuffersAreReused(t *testing.T) {
	f := serve(t, newMemory(1<<20), Options{})
	c := f.connect(true)
	for range 20 {
		c.store(0, make([]byte, 1<<20))
		eventually(t, "the buffer is back", func() bool {
			f.budget.mu.Lock()
			defer f.budget.mu.Unlock()
			return f.budget.busy == 0
		})
	}
	equal(t, "resident buffers", f.Stats().BufferBytes, 1<<20)
}

func TestArenaNeverLendsAByteTwice(t *testing.T) {
	const size = 100 * blockBytes
	a, err := mapArena(size)
	must(t, err)
	defer a.unmap()
	type loan struct {
		buffer []byte
		page   uint
	}
	var loans [16]loan
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		i := random.IntN(len(loans))
		if l := &loans[i]; l.buffer == nil {
			l.buffer, l.page = a.take(1 + random.IntN(size/4))
			copy(l.buffer, bytes.Repeat([]byte{byte(i)}, len(l.buffer)))
		} else {
			equal(t, "bytes intact", bytes.Count(l.buffer, []byte{byte(i)}), len(l.buffer))
			a.give(l.buffer, l.page)
			*l = loan{}
		}
	}
	for _, l := range loans {
		a.give(l.buffer, l.page)
	}
	whole, _ := a.take(size)
	equal(t, "the whole arena", len(whole), size)
}
