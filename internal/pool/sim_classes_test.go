package pool

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"dedupvol/allocator"
	"dedupvol/dedup"
	"dedupvol/internal/engine/heat"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
)

// classStats shows that the simulation reaches what classes do.
type classStats struct{ classChanges, demotions, promotions, summaryCopies, fastDeaths, slowDeaths, salvages int }

func (s *classStats) addFields(to map[string]*int) map[string]*int {
	to["changes of class"], to["demotions"], to["promotions"], to["copies of summaries"] = &s.classChanges, &s.demotions, &s.promotions, &s.summaryCopies
	to["deaths of fast disks"], to["deaths of slow disks"], to["salvages from slow disks"] = &s.fastDeaths, &s.slowDeaths, &s.salvages
	return to
}

// classified gives new devices their classes.
func (s *sim) classified(members ...Member) []Member {
	for i := range members {
		if s.mixesClasses && s.chance(2) {
			members[i].Class = SlowClass
		}
	}
	return members
}

// noteDeath counts that of a disk in a pool of both classes.
func (s *sim) noteDeath(disk *simdisk.Disk) {
	if s.pool == nil {
		return
	}
	classes := s.pool.stores.Space.Spread().Classes
	is := func(id allocator.DeviceID) bool { return classes.Mixed() && s.diskOf(id) == disk }
	if slices.ContainsFunc(classes.Fast, is) {
		s.stats.fastDeaths++
	} else if slices.ContainsFunc(classes.Slow, is) {
		s.stats.slowDeaths++
	}
}

// shiftClasses changes a device's class, or what decides where data belongs, and lets the data follow.
func (s *sim) shiftClasses() {
	p, ctx := s.pool, context.Background()
	var err error
	switch n := s.random.IntN(6); {
	case n == 0 || !p.stores.Space.Spread().Classes.Mixed():
		name, class := pick(s, p.Devices()).Name, pick(s, []Class{FastClass, SlowClass})
		s.logf("%s becomes %v", name, class)
		s.stats.classChanges++
		err = p.inJob(func(job *jobs.Job) error { return p.balancer.SetClass(job, name, class) })
	case n < 3:
		s.setServing(pick(s, s.model.volumes()), Serving{Class: pick(s, []Pin{Unpinned, PinnedFast, PinnedSlow, PinnedSlow})})
	default:
		s.logf("some segments become hot")
		for at := range p.stores.Segments.All() {
			for range int(heat.Hot) * s.random.IntN(2) {
				p.core.Heat().Note(at)
			}
		}
	}
	if !s.succeeded(err) || s.stopped() {
		return
	}
	s.logf("balance")
	demoted, promoted, interleaved := p.balancer.Demoted.Load(), p.balancer.Promoted.Load(), s.stats.interleaved
	s.protected, s.maintaining = false, !s.calm || s.chance(3)
	_, err = run(ctx, p, jobs.Unlisted, nil, func(job *jobs.Job) (bool, error) { return true, p.balancer.Balance(job) })
	s.maintaining = false
	s.duplicates = s.duplicates || s.options.PrefixBits < dedup.PrefixBits || s.machine.Down() && s.stats.interleaved > interleaved
	s.stats.demotions += int(min(1, p.balancer.Demoted.Load()-demoted))
	s.stats.promotions += int(min(1, p.balancer.Promoted.Load()-promoted))
	if !s.succeeded(err, ErrNoSpace) || s.troubled || !s.succeeded(p.core.Checkpoint()) {
		return
	}
	if s.verifySummaryCopies(); s.chance(2) && s.canLoseADevice() {
		s.killDisk()
	}
}

// verifySummaryCopies wants each to lie on a fast device, and to hold what its segment does.
// Since a wrong one is passed over, nothing else would show that.
func (s *sim) verifySummaryCopies() {
	c := s.pool.stores
	if s.stats.rots > 0 {
		return
	}
	for at, info := range c.Segments.All() {
		if e, has := info.SummaryCopyExtent(); has && !slices.Contains(s.dead, s.diskOf(e.Start.Device())) {
			own, copied := make([]byte, e.Bytes()), make([]byte, e.Bytes())
			if c.Log.ReadAt(own, c.Segments.Extent(at).End.Add(-e.Bytes())) != nil || !s.succeeded(c.Media.ReadAt(copied, e.Start)) {
				return
			}
			if s.stats.summaryCopies++; !bytes.Equal(own, copied) || !c.Media.IsFast(e.Start.Device()) {
				s.failf("the summary of %v has a wrong copy at %v", at, e)
			}
		}
	}
}

// salvageFromSlowDisks ends a run, if all metadata that reads need has its copy on slow disks. It
// takes the fast disks away, and wants back each block that has a copy on the others.
func (s *sim) salvageFromSlowDisks() (ended bool) {
	c := s.pool.stores
	if !c.Space.Spread().Classes.Mixed() || len(s.dead) > 0 || !s.succeeded(s.pool.core.Checkpoint()) {
		return false
	}
	slow := func(id allocator.DeviceID) bool { return !c.Media.IsFast(id) && c.Media.State(id) == media.Current }
	var down []place
	for p, ref := range s.mapping() {
		if c.Segments.Get(ref.Address).Strength(ref.Address, slow) > 0 {
			down = append(down, p)
		}
	}
	lacksSpare := func(b *blob.Blob) bool { return b.Worth() == blob.Vital && b.Strength(slow) == 0 }
	if c.Blobs.BytesWhere(lacksSpare) > 0 || len(down) == 0 {
		return false
	}
	s.logf("the power fails, and every fast disk is lost")
	var members []Member
	s.machine.Cut()
	for _, m := range c.Members.Layout().Members {
		if slow(m.ID) {
			members = append(members, Member{Path: m.Path, Device: s.diskOf(m.ID).Open()})
		}
	}
	s.abandon()
	s.tail.Release(false)
	options := s.options
	options.Degraded = true
	var err error
	if s.pool, err = Open(members, options); !s.succeeded(err) {
		return true
	}
	slices.SortFunc(down, func(a, b place) int { return cmp.Or(cmp.Compare(a.export, b.export), cmp.Compare(a.block, b.block)) })
	for _, p := range down {
		if d, _, err := s.pool.OpenForSalvage(p.export); s.succeeded(err) {
			image, first := s.model[p.export], p.block*blockSectors
			s.compare(d, image, first, min(blockSectors, len(image.sectors)-first), false)
			s.succeeded(d.Close())
		}
	}
	s.stats.salvages++
	return true
}
