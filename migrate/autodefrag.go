package migrate

import (
	"context"
	"errors"
	"syscall"
	"time"

	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
)

const (
	// busyQuiet is how long a zone must have been left alone while clients are active.
	busyQuiet = 10 * time.Second
	// futileRest is how long a zone is passed over after a look that found nothing to move.
	futileRest = time.Hour
	maxFutile  = 16 << 10
)

// Arranging returns work to repeat, which lays out the zones that clients use in
// sequence and that lie scattered. In an idle pool it goes through them at once,
// and otherwise it takes a twentieth of the time.
//
// It writes a zone at most once for each pass of a client over it, and only the
// parts whose fragments are short.
func (c *Cleaner) Arranging() func(context.Context, bool) error {
	var next time.Time
	futile := map[core.Zone]time.Time{}
	return func(ctx context.Context, _ bool) error {
		for c.core.AutoDefrag() && !c.Accounts.Low() && ctx.Err() == nil {
			quiet := time.Duration(0)
			if c.Jobs.Busy() {
				if quiet = busyQuiet; time.Now().Before(next) {
					break
				}
			}
			zone, ok := c.core.TakeZone(quiet)
			if !ok {
				break
			}
			if time.Since(futile[zone]) < futileRest {
				continue
			}
			began := time.Now()
			moved, err := c.arrange(ctx, zone)
			if next = time.Now().Add(countShare * time.Since(began)); err != nil {
				return err
			}
			if len(futile) == maxFutile {
				clear(futile)
			}
			if moved == 0 {
				futile[zone] = began
			}
		}
		return nil
	}
}

func (c *Cleaner) arrange(ctx context.Context, zone core.Zone) (moved int64, err error) {
	job := c.Jobs.Begin(ctx, "defrag", jobs.Idle, nil)
	defer job.End()
	if err := c.core.CatchUp(); err != nil {
		return 0, err
	}
	ancestry, size, ok := c.core.HeadOf(zone.Line)
	if !ok || zone.Offset >= size {
		return 0, nil
	}
	job.Expect(core.ZoneBytes)
	plan := layoutPlan{
		cleaner: c, volume: ancestry, unasked: true,
		next: block.Offset(zone.Offset / block.Size), end: block.Offset((min(size, zone.Offset+core.ZoneBytes) + block.Size - 1) / block.Size),
	}
	if moved, err = plan.run(job); moved > 0 {
		c.Accounts.Changed(1)
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, errVolumeGone) {
		err = nil // nobody has asked for this
	}
	return moved, err
}
