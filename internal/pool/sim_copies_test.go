package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
)

// simWitness stands for the pool directory.
type simWitness struct {
	last       RollID
	superseded uint64
}

func (w *simWitness) Superseded(PoolID) uint64 { return w.superseded }

func (w *simWitness) Supersede(_ PoolID, sequence uint64) error {
	w.superseded = sequence
	return nil
}

func (w *simWitness) Recall(PoolID) RollID { return w.last }

func (w *simWitness) Remember(_ PoolID, id RollID) error {
	w.last = id
	return nil
}

func (s *sim) reopen(path string) (device.Device, error) {
	var n int
	_, err := fmt.Sscanf(path, "disk%d", &n)
	if err != nil || s.machine.Down() {
		return nil, simdisk.ErrPowerCut
	}
	return s.disks[n].Open(), nil
}

// canLoseADevice reports whether everything is on two devices that work.
func (s *sim) canLoseADevice() bool {
	c := s.pool.stores
	works := func(id allocator.DeviceID) bool {
		return c.Media.State(id) == media.Current && !slices.Contains(s.dead, s.diskOf(id))
	}
	working := len(c.Members.Layout().OpenByDevice(c.Members.Layout().Fences, works))
	return !s.troubled && !s.stopped() && working > 1 && c.Space.Spread().Least > 1 && len(s.dead) == len(c.Space.Spread().Absent) &&
		c.Segments.UsageWhere(works, func(copies int) bool { return copies < 2 }).Segments == 0 && c.Blobs.BytesBelow(2, works) == 0
}

func (s *sim) killDisk() {
	disk := pick(s, s.disks)
	if !slices.Contains(s.dead, disk) {
		s.logf("disk%d dies", slices.Index(s.disks, disk))
		s.noteDeath(disk)
		disk.Die()
		s.dead, s.protected = append(s.dead, disk), false
		s.stats.deaths++
	}
}

func (s *sim) reviveDisks() {
	for _, disk := range s.dead {
		s.logf("disk%d is back", slices.Index(s.disks, disk))
		disk.Revive()
		s.stats.returns++
	}
	s.dead = nil
}

// harmDisk kills a disk, or fills some of one with noise. No client may notice.
func (s *sim) harmDisk() {
	if !s.protected || !s.canLoseADevice() {
		return
	}
	if s.chance(2) {
		s.killDisk()
		return
	}
	m := pick(s, s.pool.stores.Members.Layout().Members)
	if !s.pool.stores.Media.Writable(m.ID) || !s.succeeded(s.pool.core.Checkpoint()) {
		return
	}
	usable := m.Usable()
	off := usable.Start.Offset() + s.random.Int64N(usable.Bytes()/BlockSize)*BlockSize
	length := min(usable.End.Offset()-off, BlockSize<<s.random.IntN(10))
	s.logf("%s rots at %d+%d", m.Name, off, length)
	if disk := s.diskOf(m.ID); s.chance(2) {
		disk.Overwrite(noise(s.serial, int(length/BlockSize)), off)
	} else {
		disk.SetUnreadable(off, length)
	}
	s.machine.CutAfter(0)
	s.verifyContent(false)
	report, err := s.pool.Scrub(context.Background(), 0, nil)
	if s.stats.rots++; s.succeeded(err) && report.BadBlocks > 0 {
		s.failf("scrub: %+v", report)
	}
	s.verifyMetadata()
	s.protected = s.canLoseADevice()
}

// repairPool brings dead disks back or replaces them, and restores the copies.
func (s *sim) repairPool() {
	p, ctx := s.pool, context.Background()
	if p.stores.Members.Layout().Copies == 1 || !s.succeeded(p.core.Checkpoint()) {
		return
	}
	s.protected = false
	var missing []string
	for _, d := range p.Devices() {
		if d.State == "missing" {
			missing = append(missing, d.Name)
		}
	}
	if len(missing) > 0 {
		s.verifyRebuildRoom(missing)
	}
	var err error
	if len(missing) > 0 && s.chance(2) && len(p.Devices()) < 6 {
		s.logf("replace %v", missing)
		s.disks = append(s.disks, s.newDisk(int64(40+s.random.IntN(40))*simSegmentBytes))
		if _, err = p.AddDevice(s.classified(Member{Path: fmt.Sprint("disk", len(s.disks)-1), Device: s.disks[len(s.disks)-1].Open()})[0], ""); err == nil {
			s.verifyRebuildRoom(missing)
			if _, err = p.RemoveDevices(ctx, missing, nil); err == nil {
				s.stats.rebuilds++
				s.disks, s.dead = s.withoutDead(), nil
			}
		}
	} else {
		s.reviveDisks()
		err = p.inJob(p.keeper.LookForDevices)
	}
	if !s.succeeded(err, ErrNoSpace, ErrBusy, ErrInvalid) {
		return
	}
	s.logf("protect")
	s.maintaining = s.chance(2)
	err = p.inJob(p.protector.Protect)
	interleaved := s.maintaining
	s.duplicates = s.duplicates || interleaved && s.machine.Down()
	s.maintaining = false
	if spread := p.stores.Space.Spread(); s.succeeded(err, ErrNoSpace) && !interleaved && !s.troubled && len(spread.Absent) == 0 && spread.Least == p.Status().Copies {
		if status := p.Status(); status.UnderprotectedBytes > 0 && p.stores.Accounts.AboveFloor(space.Writing) && !s.stopped() {
			s.failf("after protection: %+v; the spread is %+v", status, spread)
		}
		if len(missing) > 0 {
			s.verifyCopies()
		}
	}
}

// verifyRebuildRoom wants the status to foretell whether a rebuild will be accepted.
func (s *sim) verifyRebuildRoom(missing []string) {
	const slack = simSegmentBytes // the status and the plan estimate the summaries differently
	plan, err := s.pool.PlanMigration(context.Background(), Migration{From: missing})
	status := s.pool.Status()
	if s.stopped() || s.troubled || !status.Exact || len(s.pool.stores.Space.Spread().Absent) != len(missing) {
		return
	}
	if err == nil && (status.RebuildShortfallBytes > slack || status.FreeBytes > plan.RoomBytes-plan.TotalBytes+slack) ||
		errors.Is(err, ErrNoSpace) && status.FreeBytes > slack {
		s.failf("the rebuild is planned as %+v (%v), but the status is %+v", plan, err, status)
	}
}

// verifyCopies wants every copy that the pool counts on to be right.
func (s *sim) verifyCopies() {
	if report, err := s.pool.Scrub(context.Background(), 0, nil); s.succeeded(err) && report.MendedCopies+report.BadBlocks > 0 && !s.stopped() {
		s.failf("a scrub after the repair: %+v", report)
	}
}

// withoutDead keeps the disks' numbers, which are their paths.
func (s *sim) withoutDead() []*simdisk.Disk {
	disks := slices.Clone(s.disks)
	for i, disk := range disks {
		if slices.Contains(s.dead, disk) {
			disks[i] = s.machine.NewDisk(simSegmentBytes)
		}
	}
	return disks
}

func (s *sim) convert() {
	copies := 1 + s.random.IntN(3)
	if len(s.dead) > 0 {
		return
	}
	s.logf("convert to %d copies", copies)
	s.protected = false
	if s.succeeded(s.pool.SetCopies(context.Background(), copies, nil), ErrNoSpace, ErrBusy, ErrInvalid) {
		s.stats.conversions++
	}
}

// verifyOwnersOfCopies wants each block named once on each device that has a copy of it.
func (s *sim) verifyOwnersOfCopies(refs map[place]block.Ref) {
	c := s.pool.stores
	for _, m := range c.Members.Layout().Members {
		named := map[place]bool{}
		for owner, err := range s.pool.Owners(context.Background(), m.Name, Range{}) {
			for _, p := range placesOf(owner) {
				named[p] = true
			}
			s.succeeded(err)
		}
		for p, ref := range refs {
			if there := c.Segments.Touches(ref.Address, c.Segments.Get(ref.Address), []allocator.Extent{allocator.Whole(m.ID)}); there != named[p] && !s.stopped() {
				s.failf("%v has a copy on %s: %v, but owners says otherwise", p, m.Name, there)
			}
		}
	}
}
