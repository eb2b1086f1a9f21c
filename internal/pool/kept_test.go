package pool

import (
	"errors"
	"testing"
	"time"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/stores"
)

func TestWritersGetTheSpaceOfTheOldestDeletionsOnly(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.must(r.SetKeepDeleted(time.Hour))
	blocks := int(r.Status().CapacityBytes / BlockSize * 2 / 5)
	for i, name := range []string{"older", "newer"} {
		r.volume(name, noise(i*blocks, blocks))
		r.must(r.DeleteVolume(name, false))
	}
	r.volume("writer", noise(2*blocks, blocks))
	if _, err := r.Undelete("older", ""); !errors.Is(err, ErrNotFound) || r.Counters().DeletedGivenUp != 1 {
		t.Errorf("%d were given up, and undeleting the older one gives %v", r.Counters().DeletedGivenUp, err)
	}
	_, err := r.Undelete("newer", "")
	r.must(err)
	r.expect("newer", 0, noise(blocks, blocks))
}

func TestADeletionIsKeptUntilItsTimeIsUp(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.options.Tuning = stores.Tuning{Clock: r.machine}
	r.restart()
	r.must(r.SetKeepDeleted(time.Hour))
	r.volume("v", noise(0, 100))
	r.must(r.DeleteVolume("v", false))
	if !r.gc().Exact {
		t.Error("the figures wait for a deletion that has freed nothing")
	}
	r.machine.Sleep(r.ctx(), time.Hour-jobs.Tick)
	if r.restart(); len(r.Deleted()) != 1 || r.gc().UniqueBytes != 100*BlockSize {
		t.Fatalf("just before its time is up, %v is kept", r.Deleted())
	}
	r.machine.Sleep(r.ctx(), jobs.Tick)
	if _, err := r.Undelete("v", ""); !errors.Is(err, ErrNotFound) {
		t.Errorf("undeleting it too late gives %v", err)
	}
	if r.restart(); r.gc().UniqueBytes != 0 {
		t.Error("its space is not freed")
	}
}
