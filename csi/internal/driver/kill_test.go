package driver

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/rig"
)

// killer ends a call at one of its steps. The driver keeps nothing in memory but the volumes'
// turns, so ending the call's goroutine leaves what a kill and a restart would.
type killer struct {
	*world
	stepsLeft atomic.Int64
	killed    chan string
}

func newKiller(t *testing.T) *killer {
	k := &killer{world: newWorld(t), killed: make(chan string, 1)}
	k.node.step = func(what string) {
		if k.stepsLeft.Add(-1) == 0 {
			k.killed <- what
			runtime.Goexit()
		}
	}
	return k
}

// cutShort makes a call that is killed at its nth step. It returns that step's name, or "" if the call has fewer.
func (k *killer) cutShort(c call, n int) string {
	k.Helper()
	k.stepsLeft.Store(int64(n))
	defer k.stepsLeft.Store(0)
	ctx, cancel := context.WithCancel(k.Context())
	defer cancel()
	ended := make(chan error)
	go func() { ended <- c(ctx) }()
	select {
	case what := <-k.killed:
		cancel()
		k.want(codes.Canceled, "", <-ended)
		return what
	case err := <-ended:
		k.must(err)
		return ""
	}
}

// killAt kills a call at the first step that has a name.
func (k *killer) killAt(name string, c, undo call) {
	k.Helper()
	for n := 1; ; n++ {
		switch k.cutShort(c, n) {
		case name:
			return
		case "":
			k.Fatalf("the call has no step %q", name)
		}
		k.do(undo)
	}
}

// life takes a volume, a snapshot and two clones through every call. It gives each call to run,
// with the call that undoes it, if the orchestrator has one to make.
func (w *world) life(filesystem string, run func(do, undo call)) {
	c, restored, clone := w.claim("v", filesystem), w.claim("restored", filesystem), w.claim("clone", filesystem)
	var snapshot string
	start := func(c *rig.Claim) {
		run(c.Create, nil)
		run(c.Stage, c.Unstage)
		run(c.Publish, c.Unpublish)
	}
	stop := func(c *rig.Claim) {
		run(c.Unpublish, nil)
		run(c.Unstage, nil)
		run(c.Delete, nil)
	}
	wantSize := func(c *rig.Claim) {
		if space, err := c.Space(w.Context()); space.GetTotal() != c.SizeBytes {
			w.Errorf("%s shows %v (%v); want %d bytes", c.Name, space, err, c.SizeBytes)
		}
	}
	start(c)
	w.must(w.node.write(c.TargetPath(), "first"))
	run(func(ctx context.Context) (err error) { snapshot, err = c.Snapshot(ctx, "s"); return err }, nil)
	w.must(w.node.write(c.TargetPath(), "second"))
	c.SizeBytes += 100 * mib
	run(c.Grow, nil)
	wantSize(c)
	clone.Source, clone.SizeBytes, clone.ReadOnly = rig.FromVolume(c.ID), c.SizeBytes, true
	start(clone)
	w.wantData(c, "second")
	stop(c)

	restored.Source, restored.SizeBytes = rig.FromSnapshot(snapshot), 2*c.SizeBytes
	start(restored)
	run(func(ctx context.Context) error {
		return rig.ErrorOf(w.DeleteSnapshot(ctx, &csi.DeleteSnapshotRequest{SnapshotId: snapshot}))
	}, nil)
	wantSize(restored)
	w.wantData(restored, "first")
	w.wantData(clone, "second")
	if w.node.write(clone.TargetPath(), "third") == nil {
		w.Error("a volume that is published read-only takes a write")
	}
	stop(restored)
	stop(clone)
	w.wantNothingLeft()
}

func TestEveryCallCanBeRepeated(t *testing.T) {
	w := newWorld(t)
	for _, filesystem := range allKinds {
		w.life(filesystem, func(do, _ call) { w.do(do, do, do) })
	}
}

func TestEveryCallCanRunBesideItself(t *testing.T) {
	w := newWorld(t)
	for _, filesystem := range allKinds {
		c := w.claim("v", filesystem)
		w.do(c.Create, c.Delete)
		for _, do := range []func(*rig.Claim, context.Context) error{
			(*rig.Claim).Create, (*rig.Claim).Stage, (*rig.Claim).Publish, (*rig.Claim).Grow, (*rig.Claim).Unpublish, (*rig.Claim).Unstage, (*rig.Claim).Delete,
		} {
			var calls sync.WaitGroup
			c.SizeBytes += mib
			for range 8 {
				own := *c
				calls.Go(func() {
					if err := do(&own, t.Context()); err != nil && status.Code(err) != codes.Aborted {
						t.Error(err)
					}
				})
			}
			calls.Wait()
			w.must(do(c, t.Context()))
		}
		w.wantNothingLeft()
	}
}

func TestCallsThatContradictEachOtherLeaveNothingBehind(t *testing.T) {
	w := newWorld(t)
	var calls sync.WaitGroup
	var claims []*rig.Claim
	for i, filesystem := range allKinds {
		c := w.claim(fmt.Sprint("v", i), filesystem)
		w.do(c.Create)
		creator := *c
		clone := w.claim(fmt.Sprint("clone", i), filesystem)
		clone.Source = rig.FromVolume(c.ID)
		w.do(clone.Create)
		claims = append(claims, c, clone)
		cloner := *clone
		for _, do := range []call{creator.Create, c.Stage, c.Publish, c.Grow, c.Unpublish, c.Unstage, c.Delete, cloner.Create, clone.Stage, clone.Unstage, clone.Delete} {
			calls.Go(func() {
				for range 20 {
					if err := do(t.Context()); !slices.Contains([]codes.Code{codes.OK, codes.NotFound, codes.FailedPrecondition, codes.Aborted}, status.Code(err)) {
						t.Error(err)
					}
				}
			})
		}
	}
	calls.Wait()
	for _, c := range claims {
		for _, do := range []call{c.Unpublish, c.Unstage, c.Delete} {
			if err := do(t.Context()); status.Code(err) != codes.NotFound {
				w.must(err)
			}
		}
	}
	w.wantNothingLeft()
}

func TestACallThatCannotGetItsTurnIsAborted(t *testing.T) {
	w := newWorld(t)
	c, other := w.claim("v", "ext4"), w.claim("other", "ext4")
	w.do(c.Create)
	w.driver.turns.patience = time.Millisecond
	_, end, err := w.driver.turns.take(t.Context(), "csi-v")
	w.must(err)
	w.want(codes.Aborted, "still at work", c.Stage(t.Context()))
	w.want(codes.Aborted, "still at work", c.Delete(t.Context()))
	w.do(other.Create, other.Stage)
	end()
	w.do(c.Delete)
}

func TestAKillBetweenAnyTwoSteps(t *testing.T) {
	for _, filesystem := range []string{"xfs", rig.Block} {
		for _, sequel := range []string{"repeat", "undo"} {
			t.Run(filesystem+"/"+sequel, func(t *testing.T) {
				k, steps := newKiller(t), map[string]bool{}
				for n, kills := 1, 1; kills > 0; n++ {
					kills = 0
					k.life(filesystem, func(do, undo call) {
						step := k.cutShort(do, n)
						if step == "" {
							return
						}
						kills, steps[step] = kills+1, true
						if sequel == "undo" && undo != nil {
							k.do(undo)
						}
						k.do(do)
					})
				}
				if !steps["after Attach"] || !steps["before Detach"] || steps["before the end of Format"] == (filesystem == rig.Block) {
					t.Errorf("the kills came only at %q", slices.Sorted(maps.Keys(steps)))
				}
			})
		}
	}
}

func TestAStagingThatIsKilledLeavesNothingOnceItIsUndoneOrTheVolumeDeleted(t *testing.T) {
	k := newKiller(t)
	for _, filesystem := range []string{"ext4", rig.Block} {
		for n, step := 1, "some"; step != ""; n++ {
			c := k.claim("v", filesystem)
			k.do(c.Create)
			k.cutShort(c.Stage, n)
			k.do(c.Unstage)
			k.wantNothingStaged()

			k.do(c.Delete, c.Create)
			step = k.cutShort(c.Stage, n)
			if err := c.Delete(t.Context()); err != nil { // it may be staged whole
				k.want(codes.FailedPrecondition, "still staged", err)
			} else if _, err := k.node.Find(t.Context(), "csi-v"); err != nil || k.node.deviceOf("csi-v") >= 0 {
				t.Errorf("after a kill %s, the deleted volume keeps its device (%v)", step, err)
			}
			k.do(c.Create, c.Unstage, c.Delete)
			k.wantNothingLeft()
		}
	}
}

func TestHalfAFileSystemIsMadeAnewInACloneToo(t *testing.T) {
	k := newKiller(t)
	c, clone := k.claim("v", "xfs"), k.claim("clone", "xfs")
	k.do(c.Create)
	k.killAt("after Format", c.Stage, c.Unstage)
	snapshot, err := c.Snapshot(t.Context(), "s")
	k.must(err)
	clone.Source = rig.FromSnapshot(snapshot)
	k.do(clone.Create, clone.Stage, c.Stage) // the model objects if half a file system is mounted
}

func TestWhatIsWrittenOverHalfAFileSystemStays(t *testing.T) {
	k := newKiller(t)
	c := k.claim("v", "ext4")
	k.do(c.Create)
	k.killAt("after Format", c.Stage, c.Unstage)
	raw := *c
	raw.Capability = rig.Capability(rig.Block)
	k.do(c.Unstage, raw.Stage, raw.Publish)
	k.must(k.node.write(raw.TargetPath(), "a database"))
	k.do(raw.Unpublish, raw.Unstage)
	k.want(codes.FailedPrecondition, "holds data", c.Stage(t.Context()))
}

func TestTheLateRequestOfAKilledDriverCannotCauseAFormatting(t *testing.T) {
	w := newWorld(t)
	c := w.claim("v", "ext4")
	w.do(c.Create)
	stale, err := w.driver.lookUp(t.Context(), volumeKind, c.ID)
	w.must(err)
	w.do(c.Stage, c.Publish)
	w.must(w.node.write(c.TargetPath(), "data"))
	if err := w.driver.setFormatting(t.Context(), &stale, true); codeOf(err) != codes.Aborted {
		t.Errorf("the late request gives %v", err)
	}
	w.do(c.Unpublish, c.Unstage, c.Stage, c.Publish)
	w.wantData(c, "data")
}

func TestAStagingThatFailsIsUndone(t *testing.T) {
	w := newWorld(t)
	used := w.published("used", "ext4")
	w.do(used.Unpublish, used.Unstage)
	for i, operation := range []string{"Attach", "Read", "Flush", "ReplaceNote", "the end of Format", "Mount", "Bind", "Repair", "GrowFilesystem"} {
		c := w.claim(fmt.Sprint("v", i), "ext4")
		switch operation {
		case "Bind":
			c.Capability = rig.Capability(rig.Block)
		case "Repair", "GrowFilesystem":
			c = used
		}
		w.do(c.Create)
		w.edit(func(n *modelNode) { n.broken[operation] = errors.New("input/output error") })
		w.want(codes.Internal, "input/output error", c.Stage(t.Context()))
		w.wantNothingStaged()

		// Kubernetes unstages only after an error that is not final.
		w.edit(func(n *modelNode) { n.broken["Detach"] = errors.New("the device is busy") })
		w.want(codes.Unavailable, "undoing the staging failed too", c.Stage(t.Context()))
		w.edit(func(n *modelNode) { clear(n.broken) })
		w.do(c.Stage, c.Unstage)
	}
}
