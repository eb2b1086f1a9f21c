package migrate_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"dedupvol/internal/pool"
)

// policies are the ways to make blocks move.
var policies = map[string]func(context.Context, *rig) error{
	"gc":         func(ctx context.Context, r *rig) error { return errorOf(r.GC(ctx, nil)) },
	"recompress": func(ctx context.Context, r *rig) error { return errorOf(r.Recompress(ctx, nil)) },
	"defrag":     func(ctx context.Context, r *rig) error { return errorOf(r.Defrag(ctx, []string{"v"}, nil)) },
	"drain":      func(_ context.Context, r *rig) error { return errorOf(r.drain()) },
}

func errorOf[T any](_ T, err error) error { return err }

// forPolicies runs a test on an aged pool, for each policy and some seeds.
func forPolicies(t *testing.T, seeds uint64, test func(r *rig, move func(context.Context) error)) {
	for name, policy := range policies {
		for seed := range seeds {
			t.Run(fmt.Sprint(name, "/", seed), func(t *testing.T) {
				r := newRig(t, seed)
				r.age()
				test(r, func(ctx context.Context) error { return policy(ctx, r) })
			})
		}
	}
}

// expectNoWaste wants each distinct block stored once after a gc.
func (r *rig) expectNoWaste() {
	r.Helper()
	r.must(errorOf(r.GC(r.Context(), nil)))
	if s := r.Status(); !s.Exact || s.UniqueBytes != r.liveBytes() {
		r.Errorf("%d bytes are stored (exact: %v), want %d", s.UniqueBytes, s.Exact, r.liveBytes())
	}
}

func TestEveryPolicyKeepsContentAndSharing(t *testing.T) {
	forPolicies(t, 2, func(r *rig, move func(context.Context) error) {
		if r.must(move(r.Context())); r.Counters().BytesRelocated == 0 {
			r.Error("nothing moved")
		}
		r.verify()
		r.expectNoWaste()
	})
}

func TestWritesInTheMiddleOfAMoveAreKept(t *testing.T) {
	forPolicies(t, 3, func(r *rig, move func(context.Context) error) {
		writes := 0
		r.use("v", func(d *pool.Disk) {
			r.meanwhile = func() {
				for range 3 {
					at, data := r.random.IntN(blocks)*pool.BlockSize, content(r.skewed(0))
					if writes < 300 && d.TryWriteAt(data, int64(at)) {
						copy(r.model["v"][at:], data)
						writes++
					}
				}
			}
			r.must(move(r.Context()))
			r.meanwhile = nil
		})
		if r.verify(); writes == 0 {
			r.Error("nothing was written meanwhile")
		}
	})
}

func TestDeadBlocksThatAreWrittenAgainDuringAMoveAreKept(t *testing.T) {
	for _, name := range []string{"gc", "drain"} {
		r := newRig(t, 0)
		r.liftStoreLimit()
		r.write(r.random.Perm(blocks), distinct)
		dead := r.random.Perm(blocks)[:blocks/2]
		r.write(dead, func(int) int { return 0 })
		r.meanwhile = func() {
			n := min(len(dead), 5)
			r.write(dead[:n], distinct)
			dead = dead[n:]
		}
		r.must(policies[name](t.Context(), r))
		r.meanwhile = nil
		r.verify()
	}
}

func TestAMoveSurvivesAPowerCutAndCanBeRepeated(t *testing.T) {
	forPolicies(t, 3, func(r *rig, move func(context.Context) error) {
		r.machine.CutAfter(1 + r.random.IntN(60))
		if err := move(r.Context()); err == nil {
			r.Fatal("it ended before the cut")
		}
		r.cutPower()
		r.verify()
		r.must(move(r.Context()))
		r.verify()
	})
}

func TestACancelledMoveIsFinishedByTheNextJob(t *testing.T) {
	for _, name := range []string{"gc", "defrag"} {
		for points := 1; points < 20; points += 3 {
			r := newRig(t, uint64(points))
			r.age()
			ctx, cancel := context.WithCancel(t.Context())
			left := points
			r.meanwhile = func() {
				if left--; left == 0 {
					cancel()
				}
			}
			if err := policies[name](ctx, r); !errors.Is(err, context.Canceled) {
				t.Errorf("%s, cancelled at point %d: %v", name, points, err)
			}
			cancel()
			r.verify()
			r.expectNoWaste()
		}
	}
}

func TestADrainedDeviceHoldsNothing(t *testing.T) {
	r := newRig(t, 0)
	r.age()
	if status, err := r.RemoveDevices(t.Context(), []string{"dev1"}, nil); err != nil || status.State != "done" || status.MovedBytes == 0 {
		t.Fatalf("%+v, %v", status, err)
	}
	r.disks = r.disks[1:]
	r.cutPower()
	r.verify()
}

func TestADrainLeavesOnlyAnUnreadableBlockUntilItIsWrittenAgain(t *testing.T) {
	r := newRig(t, 0)
	r.write(r.random.Perm(blocks), distinct)
	bad := r.spoil()
	status, err := r.drain()
	if left := r.owners("dev1"); !errors.Is(err, pool.ErrDamaged) || len(status.Damage) != 1 || len(left) != 1 || left[0].Offset != bad.Offset || left[0].Length != pool.BlockSize {
		t.Fatalf("%+v, %v; left: %+v", status, err, left)
	}
	// Written elsewhere, the same content heals the bad block's owner.
	at := int(bad.Offset / pool.BlockSize)
	r.write([]int{(at + 1) % blocks}, func(int) int { return at })
	if status, err = r.drain(); err != nil || len(r.owners("dev1")) > 0 {
		t.Fatalf("%+v, %v", status, err)
	}
	r.verify()
}

func TestAScrubNamesABadBlockAndForgetsItOnceItIsWell(t *testing.T) {
	r := newRig(t, 0)
	r.write(r.random.Perm(blocks), distinct)
	for _, want := range []int{1, 0} {
		bad := r.spoil() // the second time undoes the first
		report, err := r.Scrub(t.Context(), 0, nil)
		if err != nil || report.Blocks != blocks || report.BadBlocks != int64(want) || len(report.Damage) != want || want > 0 && report.Damage[0].Offset != bad.Offset {
			t.Fatalf("%+v, %v; want %d bad", report, err, want)
		}
		if err := r.ClearErrors([]string{"dev1"}); err != nil {
			t.Fatal(err)
		}
		if warnings := r.Status().Warnings; len(warnings) != want {
			t.Errorf("warnings %q", warnings)
		}
	}
}

func TestDefragJoinsFragmentsAndThenHasNothingToDo(t *testing.T) {
	r := newRig(t, 0)
	r.write(r.random.Perm(blocks), distinct)
	for _, moves := range []bool{true, false} {
		reports, err := r.Defrag(t.Context(), []string{"v", "v"}, nil)
		if err != nil || len(reports) != 1 || reports[0].Blocks != blocks || reports[0].FragmentsAfter > blocks/25 || (reports[0].MovedBytes > 0) != moves {
			t.Fatalf("%+v, %v", reports, err)
		}
	}
	r.verify()
}

func TestMigrationsThatMakeNoSenseAreRefused(t *testing.T) {
	r := newRig(t, 0)
	one, both := []string{"dev1"}, []string{"dev1", "dev2"}
	for name, c := range map[string]struct {
		request pool.Migration
		want    error
	}{
		"from nothing":      {pool.Migration{}, pool.ErrInvalid},
		"an unknown source": {pool.Migration{From: []string{"dev3"}}, pool.ErrNotFound},
		"an unknown target": {pool.Migration{From: one, To: []string{"dev3"}}, pool.ErrNotFound},
		"onto itself":       {pool.Migration{From: one, To: one}, pool.ErrInvalid},
		"a range of two":    {pool.Migration{From: both, Range: &pool.Range{}}, pool.ErrInvalid},
		"a negative rate":   {pool.Migration{From: one, RateBytes: -1}, pool.ErrInvalid},
		"from everywhere":   {pool.Migration{From: both}, pool.ErrNoSpace},
	} {
		if _, err := r.StartMigration(t.Context(), c.request); !errors.Is(err, c.want) || r.MigrationStatus().State != "none" {
			t.Errorf("%s: %v, want %v; the state is %s", name, err, c.want, r.MigrationStatus().State)
		}
	}
}
