package mover_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

// policies are the ways to make blocks move.
var policies = map[string]func(context.Context, *pooltest.Rig) error{
	"gc":         func(ctx context.Context, r *pooltest.Rig) error { return pooltest.ErrorOf(r.GC(ctx, nil)) },
	"recompress": func(ctx context.Context, r *pooltest.Rig) error { return pooltest.ErrorOf(r.Recompress(ctx, nil)) },
	"defrag": func(ctx context.Context, r *pooltest.Rig) error {
		return pooltest.ErrorOf(r.Defrag(ctx, []string{"v"}, nil))
	},
	"drain": func(_ context.Context, r *pooltest.Rig) error { return pooltest.ErrorOf(r.Drain()) },
}

// forPolicies runs a test on an aged pool, for each policy and some seeds.
func forPolicies(t *testing.T, seeds uint64, test func(r *pooltest.Rig, move func(context.Context) error)) {
	for name, policy := range policies {
		for seed := range seeds {
			t.Run(fmt.Sprint(name, "/", seed), func(t *testing.T) {
				r := pooltest.New(t, seed)
				r.Age()
				test(r, func(ctx context.Context) error { return policy(ctx, r) })
			})
		}
	}
}

// expectNoWaste wants each distinct block stored once after a gc.
func expectNoWaste(r *pooltest.Rig) {
	r.Helper()
	r.Must(pooltest.ErrorOf(r.GC(r.Context(), nil)))
	if s := r.Status(); !s.Exact || s.UniqueBytes != r.LiveBytes() {
		r.Errorf("%d bytes are stored (exact: %v), want %d", s.UniqueBytes, s.Exact, r.LiveBytes())
	}
}

func TestEveryPolicyKeepsContentAndSharing(t *testing.T) {
	forPolicies(t, 2, func(r *pooltest.Rig, move func(context.Context) error) {
		if r.Must(move(r.Context())); r.Counters().BytesRelocated == 0 {
			r.Error("nothing moved")
		}
		r.Verify()
		expectNoWaste(r)
	})
}

func TestWritesInTheMiddleOfAMoveAreKept(t *testing.T) {
	forPolicies(t, 3, func(r *pooltest.Rig, move func(context.Context) error) {
		writes := 0
		r.Use("v", func(d *pool.Disk) {
			r.Meanwhile = func() {
				for range 3 {
					at, data := r.Random.IntN(pooltest.Blocks)*pool.BlockSize, pooltest.Content(r.Skewed(0))
					if writes < 300 && d.TryWriteAt(data, int64(at)) {
						copy(r.Model["v"][at:], data)
						writes++
					}
				}
			}
			r.Must(move(r.Context()))
			r.Meanwhile = nil
		})
		if r.Verify(); writes == 0 {
			r.Error("nothing was written meanwhile")
		}
	})
}

func TestDeadBlocksThatAreWrittenAgainDuringAMoveAreKept(t *testing.T) {
	for _, name := range []string{"gc", "drain"} {
		r := pooltest.New(t, 0)
		r.LiftStoreLimit()
		r.Write(r.Random.Perm(pooltest.Blocks), pooltest.Distinct)
		dead := r.Random.Perm(pooltest.Blocks)[:pooltest.Blocks/2]
		r.Write(dead, func(int) int { return 0 })
		r.Meanwhile = func() {
			n := min(len(dead), 5)
			r.Write(dead[:n], pooltest.Distinct)
			dead = dead[n:]
		}
		r.Must(policies[name](t.Context(), r))
		r.Meanwhile = nil
		r.Verify()
	}
}

func TestAMoveSurvivesAPowerCutAndCanBeRepeated(t *testing.T) {
	forPolicies(t, 3, func(r *pooltest.Rig, move func(context.Context) error) {
		r.Machine.CutAfter(1 + r.Random.IntN(60))
		if err := move(r.Context()); err == nil {
			r.Fatal("it ended before the cut")
		}
		r.CutPower()
		r.Verify()
		r.Must(move(r.Context()))
		r.Verify()
	})
}

func TestACancelledMoveIsFinishedByTheNextJob(t *testing.T) {
	for _, name := range []string{"gc", "defrag"} {
		for points := 1; points < 20; points += 3 {
			r := pooltest.New(t, uint64(points))
			r.Age()
			ctx, cancel := context.WithCancel(t.Context())
			left := points
			r.Meanwhile = func() {
				if left--; left == 0 {
					cancel()
				}
			}
			if err := policies[name](ctx, r); !errors.Is(err, context.Canceled) {
				t.Errorf("%s, cancelled at point %d: %v", name, points, err)
			}
			cancel()
			r.Verify()
			expectNoWaste(r)
		}
	}
}
