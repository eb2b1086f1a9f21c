package pool

import (
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"dedupvol/internal/engine/stores"
)

// capIndex opens the pool again, with a cap of some share of what its filters need.
func (r *rig) capIndex(oneIn int64) {
	r.Helper()
	status := r.gc()
	r.options.IndexBytes = status.IndexNeededBytes / oneIn
	r.restart()
	if capped := r.Status(); status.IndexCapped || !capped.IndexCapped || capped.IndexMemoryBytes != r.options.IndexBytes {
		r.Fatalf("the status went from %+v to %+v", status, capped)
	}
}

// A file system lays the same files out in much the same order, with others in between.
func TestACappedIndexFindsMostDuplicateFiles(t *testing.T) {
	const blocks = 24_000
	for _, requestBytes := range []int{BlockSize, 256 << 10} {
		r, random := newRig(t, Options{Tuning: stores.Tuning{StoreLimit: 2048}}, 64*mib), rand.New(rand.NewPCG(1, 0))
		r.volume("first", counters(0, blocks))
		r.capIndex(8)
		var directories [][]byte
		shared := 0
		for at := 0; at < blocks-2000; {
			var directory []byte
			for range 100 {
				length := 1 + random.IntN(1<<random.IntN(5))
				if random.IntN(5) == 0 {
					directory = append(directory, counters(blocks+at, length)...)
				} else {
					directory, shared = append(directory, counters(at, length)...), shared+length
				}
				at += length
			}
			directories = append(directories, directory)
		}
		random.Shuffle(len(directories), func(i, j int) { directories[i], directories[j] = directories[j], directories[i] })
		second := slices.Concat(directories...)
		r.volume("second", nil)
		r.must(r.use("second", func(d *Disk) (err error) {
			for at := 0; at < len(second) && err == nil; at += requestBytes {
				_, err = d.WriteAt(second[at:min(len(second), at+requestBytes)], int64(at))
			}
			return err
		}))
		found := int(r.Counters().BlocksDeduplicated)
		if t.Logf("requests of %d bytes: %d of %d duplicates", requestBytes, found, shared); found < shared*97/100 {
			t.Error("that is too few")
		}
		r.expect("second", 0, second)
	}
}

func TestACappedIndexReadsNothingForNewData(t *testing.T) {
	const blocks = 16_000
	r := newRig(t, Options{}, 64*mib)
	r.volume("first", counters(0, blocks))
	r.capIndex(8)
	r.volume("second", counters(blocks, 200)) // loads the filters
	before := r.disks[0].Stats().Reads
	r.must(r.tryWrite("second", 0, counters(blocks+200, 2000)))
	if reads := r.disks[0].Stats().Reads - before; reads > 20 {
		t.Errorf("2,000 new blocks took %d reads", reads)
	}
}

func TestHealingFindsEveryTwinUnderACap(t *testing.T) {
	r, data := newRig(t, Options{IndexBytes: 1}, 64*mib), noise(0, 20)
	r.volume("a", data)
	r.restart()
	r.volume("other", noise(100, 1)) // a search reads the index if it has to load the filters
	r.must(r.DeleteVolume("other", false))
	r.volume("b", data)
	if status := r.gc(); status.UniqueBytes != 2*int64(len(data)) {
		t.Fatalf("a cap that leaves no filter has stored %d bytes", status.UniqueBytes)
	}
	r.spoil(r.ref("a", 7).Address)
	r.restart()
	r.expect("a", 0, data)
	if report, err := r.Scrub(r.ctx(), 0, nil); err != nil || report.BadBlocks != 0 || r.ref("a", 7) != r.ref("b", 7) {
		t.Errorf("the scrub reports %+v: %v", report, err)
	}
}

func TestReplicationFindsEveryBlockUnderACap(t *testing.T) {
	const blocks = 2000
	from, to := newRig(t, Options{}, 64*mib), newRig(t, Options{IndexBytes: 1}, 64*mib)
	to.volume("own", noise(0, blocks))
	to.restart()
	var scattered []byte
	for at := blocks - 1; at >= 0; at -= 331 {
		scattered = append(scattered, noise(at, 1)...)
	}
	from.volume("v", scattered)
	from.snapshot("v", "s")
	near, far := net.Pipe()
	var group errgroup.Group
	group.Go(func() error { return to.ServeRemote(to.ctx(), far, RemoteLimits{}, nil) })
	report, err := from.Replicate(from.ctx(), near, ReplicationRequest{All: true}, nil)
	from.must(err)
	to.must(group.Wait())
	if to.expect("v@s", 0, scattered); report.SentBytes > BlockSize || to.gc().UniqueBytes != blocks*BlockSize {
		t.Errorf("the report is %+v, and the status %+v", report, to.Status())
	}
}
