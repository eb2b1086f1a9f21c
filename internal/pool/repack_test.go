package pool

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"dedupvol/internal/engine/cleaner"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/device/simdisk"
)

// tasksByHand is a server's executor whose tasks run only when a test lets time pass.
type tasksByHand struct {
	jobs.Command
	tasks *[]*jobs.Task
}

func (e tasksByHand) Start(t *jobs.Task) bool {
	*e.tasks = append(*e.tasks, t)
	return true
}

// servedRig is a rig that a server's tasks look after, on a simulated clock.
type servedRig struct {
	*rig
	clock *simdisk.Machine
	tasks []*jobs.Task
}

func newServedRig(t *testing.T) *servedRig {
	r := &servedRig{clock: simdisk.NewMachine(1)}
	r.rig = newRig(t, Options{Tuning: stores.Tuning{Clock: r.clock, Executor: tasksByHand{tasks: &r.tasks}}}, 128*mib)
	return r
}

// pass lets some time go by in ten ticks, calls meanwhile before each, and returns how many bytes moved.
func (r *servedRig) pass(d time.Duration, meanwhile func()) int64 {
	r.Helper()
	before := r.mover.BytesMoved.Load()
	for range 10 {
		r.clock.Sleep(r.ctx(), d/10)
		meanwhile()
		for _, task := range r.tasks {
			r.must(task.Run(true))
		}
	}
	return int64(r.mover.BytesMoved.Load() - before)
}

func (r *servedRig) idle(d time.Duration) int64 { return r.pass(d, func() {}) }

func TestAnIdleServerPacksColdSegmentsOnce(t *testing.T) {
	r, text, random := newServedRig(t), prose(2500), noise(0, 1000)
	r.volume("text", text)
	r.volume("random", random)
	r.snapshot("text", "s")
	before, where := r.gc(), r.ref("random", 500)
	segments := r.stores.Segments.Usage(0).Segments
	if moved := r.idle(cleaner.ColdAfter / 2); moved != 0 {
		t.Fatalf("%d bytes of new data moved", moved)
	}
	if moved := r.pass(3*cleaner.ColdAfter, func() { r.expect("random", 0, random[:BlockSize]) }); moved != 0 {
		t.Fatalf("%d bytes moved while a client was active", moved)
	}
	moved, after := r.idle(3*cleaner.ColdAfter), r.Status()
	saved, textBytes := before.StoredBytes-after.StoredBytes, before.StoredBytes-int64(len(random))
	if saved < textBytes/4 || moved > textBytes-saved+mib || after.RecompressedBytes != after.StoredBytes || r.ref("random", 500) != where {
		t.Fatalf("%d bytes moved, and the status went from %+v to %+v", moved, before, after)
	}
	if freed := segments - r.stores.Segments.Usage(0).Segments; freed < saved/mib-1 {
		t.Errorf("%d bytes were saved, but only %d segments", saved, freed)
	}
	r.must(r.Close())
	r.tasks = nil
	r.open()
	r.idle(time.Second)
	if read := r.bytesRead(func() { moved = r.idle(5 * cleaner.ColdAfter) }); moved != 0 || read != 0 {
		t.Errorf("after a restart it read %d bytes and moved %d", read, moved)
	}
	r.expect("text@s", 0, text)
	r.expect("random", 0, random)
}

func TestWhatIsReadOftenIsNotPackedUntilItCools(t *testing.T) {
	r, data := newServedRig(t), prose(4000)
	hot := data[:len(data)/2]
	r.volume("v", data)
	r.gc()
	hotRef, coldRef := r.ref("v", 100), r.ref("v", 3900)
	r.expect("v", 0, data) // as a backup does
	for range 3 {
		r.expect("v", 0, hot)
	}
	if r.idle(5 * cleaner.ColdAfter); r.ref("v", 100) != hotRef || r.ref("v", 3900).Length >= coldRef.Length {
		t.Fatalf("the hot block went from %v to %v, and the cold one from %v to %v", hotRef, r.ref("v", 100), coldRef, r.ref("v", 3900))
	}
	if r.idle(5 * time.Hour); r.ref("v", 100).Length >= hotRef.Length {
		t.Error("the hot block was never packed")
	}
	r.expect("v", 0, data)
}

func TestNothingIsPackedUnaskedIfThePoolSaysSo(t *testing.T) {
	for name, set := range map[string]func(*Pool) error{
		"switched off": func(p *Pool) error { return p.SetAutoRecompress(false) },
		"uncompressed": func(p *Pool) error { return p.SetCompression("none") },
	} {
		r := newServedRig(t)
		r.must(set(r.Pool))
		r.volume("v", prose(1500))
		r.gc()
		if moved := r.idle(time.Hour); moved != 0 || r.Status().AutoRecompress != (name != "switched off") {
			t.Errorf("%s: %d bytes moved, and the status is %+v", name, moved, r.Status())
		}
	}
}

func TestLayingOutMovesAtMostFourBytesForEachWritten(t *testing.T) {
	const blocks = 2048
	for name, c := range map[string]struct {
		writes, writeBlocks int
		rising, clean       bool
	}{
		"single blocks": {writes: 64, writeBlocks: 1}, "in rising order": {writes: 64, writeBlocks: 1, rising: true},
		"16 KiB": {writes: 24, writeBlocks: 4}, "with cleaning": {writes: 64, writeBlocks: 1, clean: true},
	} {
		r, data, random := newRig(t, Options{}, 256*mib), noise(0, blocks), rand.New(rand.NewPCG(1, 0))
		r.volume("v", data)
		var written, moved int64
		for round := range 20 {
			starts := random.Perm(blocks - c.writeBlocks)[:c.writes]
			if c.rising {
				slices.Sort(starts)
			}
			r.must(r.use("v", func(d *Disk) (err error) {
				for i := 0; i < len(starts) && err == nil; i++ {
					fresh := noise(blocks+int(written/BlockSize), c.writeBlocks)
					written += int64(copy(data[starts[i]*BlockSize:], fresh))
					_, err = d.WriteAt(fresh, int64(starts[i])*BlockSize)
				}
				return err
			}))
			if c.clean && round%4 == 0 {
				r.gc()
			}
			r.readInOrder("v", 0, data, mib)
			if moved += r.arrange(); moved > 4*written {
				t.Fatalf("%s: %d bytes moved for %d written", name, moved, written)
			}
		}
		if t.Logf("%s: %.1f bytes moved for each written", name, float64(moved)/float64(written)); moved == 0 {
			t.Errorf("%s: it was never laid out", name)
		}
	}
}
