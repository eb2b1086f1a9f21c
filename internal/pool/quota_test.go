package pool

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"dedupvol/internal/engine/stores"
)

func (r *rig) setQuota(volume string, bytes int64) {
	r.Helper()
	r.must(r.SetServing(volume, func(s *Serving) { s.QuotaBytes = bytes }))
}

// wantCharges takes blocks, by volume in the order of their names, and last the orphaned ones.
func (r *rig) wantCharges(want ...int64) {
	r.Helper()
	r.must(errors.Join(r.SettleCharges(r.ctx()), r.core.CountOrphans(r.ctx())))
	var got []int64
	for _, v := range r.Volumes() {
		got = append(got, v.ChargedBytes/BlockSize)
	}
	if s := r.Status(); !slices.Equal(append(got, s.OrphanedBytes/BlockSize), want) || !s.ChargesCurrent {
		r.Fatalf("the charges are %v, with %+v; want %v", got, s.Quotas, want)
	}
}

func (r *rig) wantOverQuota(err error) {
	r.Helper()
	if !errors.Is(err, ErrNoSpace) || !strings.Contains(err.Error(), "quota") {
		r.Fatalf("got %v; want a refusal for the quota", err)
	}
}

func TestAVolumeAtItsQuotaRecoversOnTheSameDisk(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("other", noise(0, 100))
	r.volume("v", noise(0, 60)) // which are all duplicates
	r.setQuota("v", 100*BlockSize)
	r.snapshot("v", "s")
	r.must(r.use("v", func(d *Disk) error {
		write := func(at, seed, blocks int) error {
			_, err := d.WriteAt(noise(seed, blocks), int64(at)*BlockSize)
			return err
		}
		r.must(write(0, 1000, 40))
		r.wantOverQuota(write(40, 2000, 1))
		r.wantOverQuota(write(500, 0, 1))
		r.wantOverQuota(d.WriteZeroes(41*BlockSize, 512))
		if w := r.Status().Warnings; len(w) != 1 || !strings.Contains(w[0], `"v" has reached its quota`) {
			t.Errorf("the warnings are %q", w)
		}
		r.must(r.tryWrite("other", mib, noise(3000, 300)))
		r.must(write(0, 4000, 40)) // over blocks that no snapshot sees
		r.must(write(40, 40, 20))  // what is there already
		r.must(d.Trim(50*BlockSize, 10*BlockSize))
		r.wantOverQuota(write(50, 2000, 1)) // the snapshot still has those
		r.must(d.Trim(0, BlockSize))
		r.must(write(50, 2000, 1))
		r.wantOverQuota(write(51, 2001, 1))
		r.must(r.DeleteSnapshot("v", "s"))
		r.must(write(100, 5000, 50)) // waits for the refund
		r.wantOverQuota(write(150, 6000, 1))
		return nil
	}))
	r.wantCharges(400, 100, 0)
	if n := r.Counters().QuotaErrors; n != 6 {
		t.Errorf("%d refusals were counted", n)
	}
}

func TestAQuotaStopsNoShrinkOrTrimOfAShortBlock(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 10))
	r.snapshot("v", "s")
	r.setQuota("v", BlockSize)
	r.must(r.ResizeVolume(r.ctx(), "v", 5*BlockSize+512))
	r.snapshot("v", "shrunk")
	r.must(r.use("v", func(d *Disk) error { return d.Trim(0, 5*BlockSize+512) }))
	r.wantCharges(11, 0)
}

func TestWritersTogetherKeepToAQuota(t *testing.T) {
	r := newRig(t, Options{CacheBytes: 1, Tuning: stores.Tuning{StoreLimit: 64}}, 64*mib)
	r.volume("v", noise(0, 1024))
	r.snapshot("v", "0")
	r.setQuota("v", 1500*BlockSize)
	var writers sync.WaitGroup
	for w := range 4 {
		writers.Go(func() {
			for i := range 400 {
				if err := r.tryWrite("v", int64((i*37+w*5)%1100)*BlockSize, noise(i%90*w, 3)); err != nil && !errors.Is(err, ErrNoSpace) {
					t.Error(err)
				}
				if v := r.Volumes()[0]; v.ChargedBytes > v.QuotaBytes {
					t.Errorf("%d bytes are charged", v.ChargedBytes)
				}
				if w == 0 && i%40 == 0 {
					_, err := r.CreateSnapshot("v", fmt.Sprint(i/40+1))
					if err = errors.Join(err, r.DeleteSnapshot("v", fmt.Sprint(i/40))); err != nil {
						t.Error(err)
					}
				}
			}
		})
	}
	writers.Wait()
	r.must(r.core.Checkpoint())
	charges, _, err := naiveCharges(r.Pool)
	r.must(err)
	r.wantCharges(charges["v"]/BlockSize, 0)
}

func TestBranchesOfOneVolumeShareTheirCharge(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 100))
	r.snapshot("v", "fork")
	r.must(r.tryWrite("v", 0, noise(100, 30)))
	r.snapshot("v", "later")
	r.must(r.tryWrite("v", 0, noise(200, 5)))
	r.wantCharges(135, 0)
	r.must(r.Rollback("v", "fork"))
	r.must(r.DeleteSnapshot("v", "fork"))
	r.wantCharges(130, 0)
	r.must(r.tryWrite("v", 0, noise(300, 40))) // of which only the head saw the first 30
	r.wantCharges(140, 0)
	r.must(r.DeleteSnapshot("v", "later"))
	r.wantCharges(100, 0)
}

func TestAFoldChargesACloneNothing(t *testing.T) {
	r := newRig(t, Options{Tuning: stores.Tuning{FoldedLines: 1}}, 64*mib)
	r.volume("a", noise(0, 100))
	r.snapshot("a", "s")
	r.must(r.Clone("a", "s", "b"))
	r.must(r.tryWrite("b", 0, noise(100, 20)))
	r.snapshot("b", "s")
	r.must(r.Clone("b", "s", "c"))
	r.must(r.tryWrite("c", 0, noise(200, 5)))
	r.wantCharges(100, 20, 5, 0)
	r.must(r.DeleteVolume("b", true))
	r.wantCharges(100, 5, 15)
	if r.gc(); len(r.catalog().Tree.Lines()) != 2 {
		t.Fatal("nothing was folded")
	}
	r.restart()
	r.wantCharges(100, 5, 15)
	r.must(r.tryWrite("c", 0, noise(300, 10)))
	r.wantCharges(100, 10, 10)
	r.must(r.DeleteVolume("a", true))
	r.wantCharges(10, 90)
}

func TestARefundThatACrashLosesIsCountedAnew(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 100))
	r.setQuota("v", 200*BlockSize)
	r.snapshot("v", "s")
	r.must(r.tryWrite("v", 0, noise(100, 100)))
	r.must(r.DeleteSnapshot("v", "s"))
	r.must(r.core.Checkpoint())
	r.cutPower()
	r.open()
	r.must(r.tryWrite("v", mib, noise(200, 100)))
	r.wantOverQuota(r.tryWrite("v", 2*mib, noise(300, 1)))
	r.wantCharges(200, 0)
}

func TestQuotasThatFitKeepEveryVolumeWritable(t *testing.T) {
	const volumes = 3
	r := newRig(t, Options{}, 32*mib)
	share := r.Status().PromisableBytes / volumes &^ (BlockSize - 1)
	for v := range volumes {
		r.must(r.CreateServedVolume(fmt.Sprint(v), 1<<30, Serving{QuotaBytes: share}))
	}
	if s := r.Status(); !s.QuotasFit || s.PromisedBytes != volumes*share {
		t.Fatalf("%+v do not fit %d", s.Quotas, s.CapacityBytes)
	}
	// Each fills its quota with scattered blocks, half of them under a snapshot, and overwrites the others.
	random, blocks := rand.New(rand.NewPCG(1, 1)), int(share/BlockSize)
	for v := range volumes {
		name, places := fmt.Sprint(v), random.Perm(1 << 18)[:blocks]
		r.must(r.use(name, func(d *Disk) (err error) {
			for i, at := range append(places, places[blocks/2:]...) {
				if i == blocks/2 {
					r.snapshot(name, "s")
				}
				if _, err = d.WriteAt(noise(2*v*blocks+i, 1), int64(at)*BlockSize); err == nil && i%8 == 0 {
					err = d.Sync()
				}
				r.must(err)
			}
			return nil
		}))
		r.wantOverQuota(r.tryWrite(name, int64(places[0])*BlockSize, noise(1<<30, 1)))
	}
	if r.setQuota("0", share+volumes*BlockSize); r.Status().QuotasFit {
		t.Error("more than the capacity fits")
	}
}

func TestThePoolsOfReleasesAreCounted(t *testing.T) {
	for _, name := range []string{"format-1", "format-2"} {
		r := loadFixture(t, filepath.Join("testdata", name))
		if r.open(); r.core.ChargesSettled() {
			t.Fatalf("%s is taken to be counted", name)
		}
		r.must(errors.Join(r.SettleCharges(r.ctx()), r.core.Checkpoint()))
		charges, orphaned, err := naiveCharges(r.Pool)
		r.must(err)
		r.restart()
		for _, v := range r.Volumes() {
			if !v.ChargeCurrent || v.ChargedBytes != charges[v.Name] || v.Origin != "" && v.Snapshots == 0 && v.ChargedBytes >= v.ReferencedBytes {
				t.Errorf("%s: %+v; want %d bytes charged, and %d orphaned", name, v, charges[v.Name], orphaned)
			}
		}
		r.must(r.Close())
	}
}
