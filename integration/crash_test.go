package integration

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const (
	sectorBytes = 512
	regionBytes = 2 * mib
)

// A writer loads one region of a volume, and knows what each sector of it may hold after a kill.
type writer struct {
	client *client
	base   int64
	random *rand.Rand
	stock  []byte // half the writes come from here, so that they are duplicates
	noise  *rand.ChaCha8
	// values holds, for each sector, its last answered value, and then that of a write under way.
	values [regionBytes / sectorBytes][][]byte
}

func newWriter(p *pool, number byte) *writer {
	w := &writer{
		client: p.dial("disk"),
		base:   int64(number) * regionBytes,
		random: rand.New(rand.NewPCG(1, uint64(number))),
		stock:  randomBytes(100, mib),
		noise:  noise(number),
	}
	w.record(0, make([]byte, regionBytes))
	return w
}

func (w *writer) record(offset int64, data []byte) {
	at := offset / sectorBytes
	for sector := range slices.Chunk(data, sectorBytes) {
		w.values[at] = append(w.values[at], sector)
		at++
	}
}

// settle notes that the latest values in a range were answered.
func (w *writer) settle(offset, length int64) {
	for at := offset / sectorBytes; at < (offset+length)/sectorBytes; at++ {
		w.values[at] = w.values[at][len(w.values[at])-1:]
	}
}

// step makes one random request.
func (w *writer) step() error {
	unit := []int64{sectorBytes, blockBytes, blockBytes}[w.random.IntN(3)]
	length := (1 + w.random.Int64N(32)) * unit
	offset := w.random.Int64N((regionBytes-length)/unit) * unit
	data := w.stock[w.random.Int64N(128)*blockBytes:][:length]
	if w.random.IntN(2) == 0 {
		data = take(w.noise, length)
	}
	var err error
	switch w.random.IntN(10) {
	case 0:
		return w.client.flush()
	case 1:
		w.record(offset, data)
		err = w.client.writeFUA(w.base+offset, data)
	case 2:
		w.record(offset, make([]byte, length))
		err = w.client.zero(w.base+offset, length)
	default:
		w.record(offset, data)
		err = w.client.write(w.base+offset, data)
	}
	if err == nil {
		w.settle(offset, length)
	}
	return err
}

// verify reads the region after a crash, and takes what it finds as durable.
func (w *writer) verify() error {
	region, err := w.client.read(w.base, regionBytes)
	if err != nil {
		return err
	}
	for at, values := range w.values {
		got := region[at*sectorBytes:][:sectorBytes]
		if !slices.ContainsFunc(values, func(value []byte) bool { return bytes.Equal(value, got) }) {
			return fmt.Errorf("the sector at %d holds neither its answered value nor one of the %d written since",
				w.base+int64(at)*sectorBytes, len(values)-1)
		}
		w.values[at] = [][]byte{got}
	}
	return nil
}

// The seed fixes each writer's requests, and the count of answers after which each kill falls.
func TestKillUnderLoadKeepsAnsweredWrites(t *testing.T) {
	t.Parallel()
	const kills = 200
	p := newPool(t, 2, 128*mib)
	p.createVolume("disk", 3*regionBytes)
	writers := []*writer{newWriter(p, 0), newWriter(p, 1), newWriter(p, 2)}
	random := rand.New(rand.NewPCG(2, 0))

	for kill := range kills {
		var (
			load    sync.WaitGroup
			left    atomic.Int64
			reached = make(chan struct{})
			failed  = make(chan error, len(writers))
		)
		left.Store(1 + random.Int64N(150))
		for _, w := range writers {
			load.Go(func() {
				for {
					if err := w.step(); err != nil {
						failed <- err
						return
					}
					if left.Add(-1) == 0 {
						close(reached)
					}
				}
			})
		}
		// Some kills should fall inside a checkpoint or a cleaning pass.
		var chore *process
		if kill%4 == 0 {
			chore = p.launch("gc")
		}
		select {
		case <-reached:
		case err := <-failed:
			t.Fatalf("before kill %d: %v", kill, err)
		}
		time.Sleep(time.Duration(random.IntN(500)) * time.Microsecond)
		p.server.kill()
		load.Wait()
		if chore != nil {
			chore.kill()
		}

		p.serve()
		for _, w := range writers {
			must(t, w.client.connect(p.uri("disk")))
			if err := w.verify(); err != nil {
				t.Fatalf("after kill %d: %v", kill, err)
			}
		}
	}
	p.run("scrub")
}

func TestSnapshotIsDurableWithoutAFlush(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 128*mib)
	data := randomBytes(1, 4*mib)
	p.createVolume("disk", 4*mib)
	c := p.dial("disk")
	must(t, c.write(0, data))
	p.run("snapshot", "create", "disk@answered")
	must(t, c.writeFUA(0, randomBytes(2, mib)))
	p.crashAndRestart()
	p.wantContent("disk@answered", data)

	c = p.dial("disk")
	p.launch("snapshot", "rollback", "disk@answered").fails("disk", "client")
	must(t, c.disconnect())
	p.run("snapshot", "rollback", "disk@answered")
	p.crashAndRestart()
	p.wantContent("disk", data)
}
