//go:build bench

package bench

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"dedupvol/csi/internal/rig"
)

const rounds = 300

func TestMain(m *testing.M) { rig.Main(m, rig.ServerVariable, rig.DriverVariable) }

// fleet is a driver whose pool has a source with data, its snapshot, and clones of that.
type fleet struct {
	client           rig.Client
	source, snapshot string
	times            map[string][]time.Duration
}

func (f *fleet) claim(name string, source *csi.VolumeContentSource) *rig.Claim {
	return &rig.Claim{Client: f.client, Name: name, SizeBytes: 10 << 30, Capability: rig.Capability("ext4"), Source: source}
}

func newFleet(b *testing.B, volumes int) *fleet {
	dir, ctx := rig.Dir(b, ""), b.Context()
	pool, socket := rig.NewPool(b, dir, ""), filepath.Join(dir, "csi.sock")
	rig.Start(b, pool.DriverCommand(socket)).AwaitSocket(socket)
	f := &fleet{client: rig.Dial(b, socket), times: map[string][]time.Duration{}}
	source := f.claim("source", nil)
	rig.Must(b, source.Create(ctx))
	rig.Run(b, "sh", "-c", `head -c 64M /dev/urandom | nbdcopy --flush - "$0"`, "nbd+unix:///csi-source?socket="+pool.Dir+"/nbd.sock")
	snapshot, err := source.Snapshot(ctx, "source")
	rig.Must(b, err)
	f.source, f.snapshot = source.ID, snapshot
	for i := 1; i < volumes; i++ {
		rig.Must(b, f.claim(fmt.Sprint("v", i), rig.FromSnapshot(snapshot)).Create(ctx))
	}
	return f
}

// round times each call once, and deletes what it has made, so that the fleet keeps its size.
func (f *fleet) round(b *testing.B) {
	timed := func(name string, call func(context.Context) error) {
		began := time.Now()
		rig.Must(b, call(b.Context()))
		f.times[name] = append(f.times[name], time.Since(began))
	}
	for name, source := range map[string]*csi.VolumeContentSource{"create": nil, "clone": rig.FromVolume(f.source), "restore": rig.FromSnapshot(f.snapshot)} {
		c := f.claim("timed", source)
		timed(name, c.Create)
		timed("delete", c.Delete)
	}
	var snapshot string
	timed("snapshot", func(ctx context.Context) (err error) {
		snapshot, err = (&rig.Claim{Client: f.client, ID: f.source}).Snapshot(ctx, "timed")
		return err
	})
	rig.Must(b, rig.ErrorOf(f.client.DeleteSnapshot(b.Context(), &csi.DeleteSnapshotRequest{SnapshotId: snapshot})))
}

// BenchmarkFleet takes turns between the two pools, so that both meet the same disk and machine.
func BenchmarkFleet(b *testing.B) {
	small, large := newFleet(b, 10), newFleet(b, 1000)
	for range rounds {
		small.round(b)
		large.round(b)
	}
	fmt.Printf("\n%-10s %28s %28s %18s\n", "ms", "10 volumes: median, mean", "1,000 volumes: median, mean", "ratios")
	for _, name := range []string{"create", "clone", "restore", "snapshot", "delete"} {
		smallMedian, smallMean := summarise(small.times[name])
		largeMedian, largeMean := summarise(large.times[name])
		fmt.Printf("%-10s %21.2f %6.2f %21.2f %6.2f %11.2f %6.2f\n", name, smallMedian, smallMean, largeMedian, largeMean, largeMedian/smallMedian, largeMean/smallMean)
	}
}

// summarise returns the median and the mean, in milliseconds.
func summarise(times []time.Duration) (median, mean float64) {
	var total time.Duration
	for _, t := range times {
		total += t
	}
	return slices.Sorted(slices.Values(times))[len(times)/2].Seconds() * 1000, total.Seconds() * 1000 / float64(len(times))
}
