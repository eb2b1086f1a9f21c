// Package layout puts a volume's blocks in logical order, for defrag and in the background.
// It chooses the blocks and their order, and the mover copies them.
//
// Invariants:
//   - A shared block has one home, so a second run finds nothing to move.
//   - Layout that nobody asked for takes no space that writers need, and running out of
//     space is no error for it. Over time it moves at most 4 bytes for each that clients write.
package layout

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/cleaner"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/scatter"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// Arranger lays volumes out. Its fields are all that it may touch. It is safe for concurrent use.
type Arranger struct {
	Mover   *mover.Mover
	Cleaner *cleaner.Cleaner
	Core    interface {
		View() *backlog.View
		CatchUp() error
		HeadOf(snapshot.Line) (blockmap.Ancestry, int64, bool)
	}
	Scatter interface {
		AutoDefrag() bool
		TakeZone(quiet time.Duration) (scatter.Zone, bool)
	}
	Surveyor *space.Surveyor
	Segments *segment.Table
	Map      *blockmap.Map
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
}

// DefragReport says what defragmenting a volume did. A fragment is a stretch
// of blocks that one device read fetches.
type DefragReport struct {
	Volume          string `json:"volume"`
	Blocks          int64  `json:"blocks"`
	FragmentsBefore int64  `json:"fragments_before"`
	FragmentsAfter  int64  `json:"fragments_after"`
	MovedBytes      int64  `json:"moved_bytes"`
}

// Defrag lays volumes out in logical order. A block that several share goes
// with the first one named.
func (a *Arranger) Defrag(job *jobs.Job, volumes []*core.Disk) ([]DefragReport, error) {
	reports, plans := []DefragReport{}, []*plan{}
	var earlier []snapshot.Line
	for _, d := range volumes {
		if strings.Contains(d.Name(), "@") { // a replica opens at a snapshot, and yet is a volume
			return nil, fault.Newf(fault.ErrInvalid, "%q is a snapshot; defrag takes volumes", d.Name())
		}
		if line := d.Ancestry()[0].Line; !slices.Contains(earlier, line) {
			size, _ := d.Size() // it cannot fail
			plans = append(plans, &plan{arranger: a, volume: d.Ancestry(), end: block.Offset((size + block.Size - 1) / block.Size), earlier: slices.Clone(earlier)})
			reports, earlier = append(reports, DefragReport{Volume: d.Name()}), append(earlier, line)
		}
	}
	err := a.Core.CatchUp()
	for i := 0; i < len(plans) && err == nil; i++ {
		reports[i].Blocks, reports[i].FragmentsBefore, _, err = plans[i].measure(job, 0)
		job.Expect(reports[i].Blocks * block.Size)
	}
	for i := 0; i < len(plans) && err == nil; i++ {
		reports[i].MovedBytes, err = plans[i].run(job)
	}
	for i := 0; i < len(plans) && err == nil; i++ {
		_, reports[i].FragmentsAfter, _, err = plans[i].measure(job, 0)
	}
	if err != nil {
		return nil, err
	}
	job.Complete()
	a.Accounts.Changed(1)
	return reports, cmp.Or(a.Surveyor.CountStale(job), a.Cleaner.FreeDead(job))
}

const (
	// busyQuiet is how long a zone must have been left alone while clients are active.
	busyQuiet = 10 * time.Second
	// restFactor is the ratio of rest to work while clients are active.
	restFactor = 20
	// futileRest is how long a zone is passed over after a look that moved nothing,
	// unless its blocks change.
	futileRest = time.Hour
	// maxFutile bounds how many such looks are remembered.
	maxFutile = 16 << 10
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
func (a *Arranger) Arranging() func(context.Context, bool) error {
	var next time.Time
	futile := map[scatter.Zone]look{}
	return func(ctx context.Context, _ bool) error {
		for a.Scatter.AutoDefrag() && !a.Accounts.Low() && ctx.Err() == nil {
			quiet := time.Duration(0)
			if a.Jobs.Busy() {
				if quiet = busyQuiet; a.Jobs.Now().Before(next) {
					break
				}
			}
			zone, ok := a.Scatter.TakeZone(quiet)
			if !ok {
				break
			}
			began := a.Jobs.Now()
			err := a.arrange(ctx, zone, futile)
			if next = a.Jobs.Now().Add(restFactor * a.Jobs.Since(began)); err != nil {
				return err
			}
		}
		return nil
	}
}

// arrange lays a zone out, unless futile has a recent look at the same layout.
// It adds its own look to futile if that moves nothing.
func (a *Arranger) arrange(ctx context.Context, zone scatter.Zone, futile map[scatter.Zone]look) error {
	ancestry, size, ok := a.Core.HeadOf(zone.Line)
	if !ok || zone.Offset >= size {
		return nil
	}
	p := plan{
		arranger: a, volume: ancestry, unasked: true,
		next: block.Offset(zone.Offset / block.Size), end: block.Offset((min(size, zone.Offset+scatter.ZoneBytes) + block.Size - 1) / block.Size),
	}
	_, _, layout, err := p.measure(ctx, p.next)
	if last := futile[zone]; err != nil || last.layout == layout && a.Jobs.Since(last.began) < futileRest {
		return err
	}
	this := look{a.Jobs.Now(), layout}
	job := a.Jobs.Begin(ctx, "defrag", jobs.Idle, nil)
	defer job.End()
	if err := a.Core.CatchUp(); err != nil {
		return err
	}
	job.Expect(scatter.ZoneBytes)
	moved, err := p.run(job)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, errVolumeGone) {
		err = nil // nobody has asked for this
	}
	if moved > 0 {
		a.Accounts.Changed(1)
	} else if err == nil {
		if len(futile) == maxFutile {
			clear(futile)
		}
		futile[zone] = this
	}
	return err
}
