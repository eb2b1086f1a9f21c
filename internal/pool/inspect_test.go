package pool

import (
	"testing"
)

func TestInspectionWritesNothingAfterAnyCrash(t *testing.T) {
	base := newRig(t, Options{}, 24*mib, 24*mib, 24*mib)
	base.must(base.SetCopies(base.ctx(), 2, nil))
	data := noise(0, 300)
	base.volume("v", data)
	base.must(base.Close())
	base.damaged = true

	for point, finished := 1, false; !finished; point++ {
		r := &rig{T: t, machine: base.machine}
		for _, disk := range base.disks {
			r.disks = append(r.disks, disk.Copy())
		}
		r.open()
		r.machine.CutAfter(point)
		_ = r.tryWrite("v", 2*mib, noise(300, 300)) // the power may fail at any point
		_ = r.Close()
		finished = !r.machine.Down()
		r.machine.Cut()
		r.machine.CutAfter(0)

		var present []Member
		for i, m := range membersOf(r.disks...) {
			if i != point%3 {
				m.Device = &watchedDevice{m.Device, func() { t.Errorf("after a crash at %d, an inspection wrote", point) }}
				present = append(present, m)
			}
		}
		p, err := Open(present, Options{Inspect: true})
		r.must(err)
		r.Pool = p
		r.must(r.Refresh(r.ctx()))
		r.expect("v", 0, data)
		r.expectFindings(false)
		r.must(r.Close())
	}
}
