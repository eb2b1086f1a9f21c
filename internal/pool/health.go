package pool

import (
	"fmt"
	"time"

	"dedupvol/internal/engine/members"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/media"
)

// silentTime is how long a device may keep silent without a warning.
const silentTime = 2 * time.Second

// StopWaiting is for a server that has been asked to stop. From then on, a write that
// finds the storage under a device full fails, where it would wait for room.
func (p *Pool) StopWaiting() { p.stores.Media.Patient.Store(false) }

// CheckHostRoom returns an error while a write waits for room in the storage under a device.
// No checkpoint ends meanwhile, so whatever needs one would wait too.
func (p *Pool) CheckHostRoom() error {
	for _, m := range p.stores.Members.Layout().Members {
		if p.stores.Media.Health(m.ID).Full {
			return fault.Newf(ErrNoSpace, "the storage under %s is full, and the pool waits for room; free space there", m.Name)
		}
	}
	return nil
}

// healthWarnings says what is wrong with a device that is present.
func (p *Pool) healthWarnings(m members.Member) (warnings []string) {
	c, h := p.stores, p.stores.Media.Health(m.ID)
	if c.Media.StalledOn(m.ID) > silentTime {
		warnings = append(warnings, m.Name+" does not answer; requests wait for it, and fail once its timeout is over")
	}
	if h.Full {
		warnings = append(warnings, "the storage under "+m.Name+" is full; new writes are refused until you free space there, and the pool then goes on by itself")
	}
	if h.Slow {
		effect := "new data avoids it while the others have room"
		if spread := c.Space.Spread(); spread.Devices-len(spread.Slow) < spread.Wanted {
			effect = "flushes wait for it, since the others cannot hold all copies"
		}
		warnings = append(warnings, fmt.Sprintf("%s is slow: an answer took %v, and %s; check it or its link, replace it, or accept its speed with `dedupvol device clear %[1]s`",
			m.Name, h.Lag.Round(time.Millisecond), effect))
	}
	if h.Errors != (media.Errors{}) {
		warnings = append(warnings, fmt.Sprintf("%s has had %d read, %d write and %d checksum error(s); run `dedupvol scrub` if none has run since, "+
			"and replace it, or forget them with `dedupvol device clear %[1]s`", m.Name, h.Read, h.Write, h.Checksum))
	}
	return warnings
}
