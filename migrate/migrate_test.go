package migrate_test

import (
	"errors"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

func TestADrainedDeviceHoldsNothing(t *testing.T) {
	r := pooltest.New(t, 0)
	r.Age()
	if status, err := r.RemoveDevices(t.Context(), []string{"dev1"}, nil); err != nil || status.State != "done" || status.MovedBytes == 0 {
		t.Fatalf("%+v, %v", status, err)
	}
	r.Disks = r.Disks[1:]
	r.CutPower()
	r.Verify()
}

func TestADrainLeavesOnlyAnUnreadableBlockUntilItIsWrittenAgain(t *testing.T) {
	r := pooltest.New(t, 0)
	r.Write(r.Random.Perm(pooltest.Blocks), pooltest.Distinct)
	bad := r.Spoil()
	status, err := r.Drain()
	if left := r.OwnersOn("dev1"); !errors.Is(err, pool.ErrDamaged) || len(status.Damage) != 1 || len(left) != 1 || left[0].Offset != bad.Offset || left[0].Length != pool.BlockSize {
		t.Fatalf("%+v, %v; left: %+v", status, err, left)
	}
	// Written elsewhere, the same content heals the bad block's owner.
	at := int(bad.Offset / pool.BlockSize)
	r.Write([]int{(at + 1) % pooltest.Blocks}, func(int) int { return at })
	if status, err = r.Drain(); err != nil || len(r.OwnersOn("dev1")) > 0 {
		t.Fatalf("%+v, %v", status, err)
	}
	r.Verify()
}

func TestMigrationsThatMakeNoSenseAreRefused(t *testing.T) {
	r := pooltest.New(t, 0)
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
