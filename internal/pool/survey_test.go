package pool

import (
	"testing"

	"dedupvol/backlog"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/space"
)

// busySource has blocks moved whenever a survey looks at the Backlog.
type busySource struct {
	*core.Core
	move func()
}

func (s busySource) View() *backlog.View {
	s.move()
	return s.Core.View()
}

func TestASurveyEndsThoughBlocksKeepMoving(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("large", noise(0, 700))
	r.snapshot("large", "s")
	r.must(r.tryWrite("large", 0, noise(1000, 300)))
	r.volume("small", noise(2000, 10))
	_, err := r.AddDevice(membersOf(r.machine.NewDisk(64 * mib))[0], "")
	r.must(err)
	moves, devices := 0, []string{"dev1", "dev2"}
	r.must(space.NewSurveyor(r.stores.Accounts, busySource{r.core, func() {
		r.must(r.ReopenDevice(devices[1-moves%2]))
		_, err := r.StartMigration(r.ctx(), Migration{From: devices[moves%2:][:1]})
		r.must(err)
		_, err = r.WaitMigration(r.ctx(), nil)
		r.must(err)
		moves++
	}}).Survey(r.ctx()))
	if v := r.Volumes(); moves < 2 || v[0].UsedBytes != 1000*BlockSize || v[0].ExclusiveBytes != 300*BlockSize || v[1].UsedBytes != 10*BlockSize || !v[0].UsageCurrent {
		t.Errorf("after %d moves, the volumes are %+v", moves, v)
	}
}
