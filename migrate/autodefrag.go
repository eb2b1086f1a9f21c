package migrate

import (
	"context"
	"errors"
	"syscall"
	"time"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/scatter"
	"dedupvol/internal/store/block"
)

const (
	// busyQuiet is how long a zone must have been left alone while clients are active.
	busyQuiet = 10 * time.Second
	// futileRest is how long a zone is passed over after a look that moved nothing,
	// unless its blocks change.
	futileRest = time.Hour
	maxFutile  = 16 << 10
)

// look is an attempt to lay a zone out.
type look struct {
	began  time.Time
	layout uint64 // a checksum of where the zone's blocks lay
}

// Arranging returns work to repeat, which lays out the zones that clients use in
// sequence and that lie scattered. In an idle pool it goes through them at once,
// and otherwise it takes a twentieth of the time.
//
// It writes a zone at most once for each pass of a client over it, and only the
// parts whose fragments are short.
func (c *Cleaner) Arranging() func(context.Context, bool) error {
	var next time.Time
	futile := map[scatter.Zone]look{}
	return func(ctx context.Context, _ bool) error {
		for c.core.AutoDefrag() && !c.Accounts.Low() && ctx.Err() == nil {
			quiet := time.Duration(0)
			if c.Jobs.Busy() {
				if quiet = busyQuiet; c.Jobs.Now().Before(next) {
					break
				}
			}
			zone, ok := c.core.TakeZone(quiet)
			if !ok {
				break
			}
			began := c.Jobs.Now()
			err := c.arrange(ctx, zone, futile)
			if next = c.Jobs.Now().Add(countShare * c.Jobs.Since(began)); err != nil {
				return err
			}
		}
		return nil
	}
}

// arrange lays a zone out, unless futile has a recent look at the same layout.
// It adds its own look to futile if that moves nothing.
func (c *Cleaner) arrange(ctx context.Context, zone scatter.Zone, futile map[scatter.Zone]look) error {
	ancestry, size, ok := c.core.HeadOf(zone.Line)
	if !ok || zone.Offset >= size {
		return nil
	}
	plan := layoutPlan{
		cleaner: c, volume: ancestry, unasked: true,
		next: block.Offset(zone.Offset / block.Size), end: block.Offset((min(size, zone.Offset+scatter.ZoneBytes) + block.Size - 1) / block.Size),
	}
	layout, err := plan.checksum(ctx)
	if last := futile[zone]; err != nil || last.layout == layout && c.Jobs.Since(last.began) < futileRest {
		return err
	}
	this := look{c.Jobs.Now(), layout}
	job := c.Jobs.Begin(ctx, "defrag", jobs.Idle, nil)
	defer job.End()
	if err := c.core.CatchUp(); err != nil {
		return err
	}
	job.Expect(scatter.ZoneBytes)
	moved, err := plan.run(job)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, errVolumeGone) {
		err = nil // nobody has asked for this
	}
	if moved > 0 {
		c.Accounts.Changed(1)
	} else if err == nil {
		if len(futile) == maxFutile {
			clear(futile)
		}
		futile[zone] = this
	}
	return err
}
