package pool

import (
	"context"
	"fmt"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/device/simdisk"
)

// sufferDamage ends a run with harm that lasts. No read may be wrong. After a
// single fault, repair must also mend the metadata, scrub must name every block
// that fails, and writing those again must leave the pool whole.
func (s *sim) sufferDamage() {
	if len(s.dead) > 0 {
		return
	}
	s.stats.damaged++
	single := !s.chance(4)
	if !single {
		s.logf("misdirected writes")
		s.troubled = true
		s.machine.SetFaults(simdisk.Faults{Misdirect: 0.02})
		for range 40 {
			if !s.stopped() {
				s.step()
			}
		}
		s.machine.SetFaults(simdisk.Faults{})
	}
	if !s.succeeded(s.pool.Close()) || s.stopped() {
		return // what is left of a journal with lost writes proves nothing
	}
	if single {
		s.damageOneSector()
	}
	s.abandon()
	var err error
	if s.pool, err = Open(s.members(), s.options); !s.succeeded(err) {
		return
	}
	report, err := s.pool.Check(context.Background(), true)
	if single && (s.succeeded(err, ErrNoSpace) && report.Damaged()) {
		s.failf("repair left %+v", report.Findings)
	}
	unreadable := s.readEachBlock()
	if single && err == nil {
		s.verifyScrubAndHealing(unreadable)
	}
}

func (s *sim) damageOneSector() {
	m := pick(s, s.pool.stores.Members.Layout().Members)
	held, _ := s.pool.stores.Blobs.Census()
	slices.SortFunc(held, func(a, b allocator.Extent) int { return int(a.Start>>12) - int(b.Start>>12) })
	targets := [][]allocator.Extent{held, {allocator.Span(allocator.At(m.ID, 0), 5*BlockSize)}, nil, nil}
	for at := range s.pool.stores.Segments.All() {
		e := s.pool.stores.Segments.Extent(at)
		targets[2], targets[3] = append(targets[2], e), append(targets[3], allocator.Extent{Start: e.End - BlockSize, End: e.End})
	}
	e := pick(s, pick(s, targets))
	off := e.Start.Offset() + s.random.Int64N(e.Bytes())
	if s.chance(2) {
		off = off&^(BlockSize-1) + off%64 // where a short page has its content
	}
	disk := s.diskOf(e.Start.Device())
	if s.logf("damage at %d of %v", off, e); s.chance(2) {
		disk.FlipBit(off, uint(off%8))
	} else {
		disk.SetUnreadable(off&^(sectorBytes-1), sectorBytes)
	}
}

// readEachBlock returns the blocks that fail, having compared the others.
func (s *sim) readEachBlock() (unreadable []place) {
	s.eachDisk(func(d *Disk, image *modelImage) {
		for n := simFirstSector / blockSectors; n < image.blocks(); n++ {
			data := make([]byte, min(BlockSize, image.size()-int64(n)*BlockSize))
			if _, err := d.ReadAt(data, int64(n)*BlockSize); err != nil {
				unreadable = append(unreadable, place{d.Name(), n})
			} else if err := image.observe(n*blockSectors, data, false); err != nil {
				s.failf("%s: %v", d.Name(), err)
			}
		}
	})
	return unreadable
}

func (s *sim) verifyScrubAndHealing(unreadable []place) {
	ctx := context.Background()
	report, err := s.pool.Scrub(ctx, 0, nil)
	if !s.succeeded(err) || s.hasHiddenTail() && len(unreadable) == 0 {
		return
	}
	var named []place
	for _, owner := range report.Damage {
		named = append(named, placesOf(owner)...)
	}
	named = slices.DeleteFunc(named, func(p place) bool { return p.block >= s.model[p.export].blocks() })
	order := func(a, b place) int { return slices.Compare([]byte(fmt.Sprint(a)), []byte(fmt.Sprint(b))) }
	if slices.SortFunc(named, order); !slices.Equal(named, slices.SortedFunc(slices.Values(unreadable), order)) {
		s.failf("scrub names %v, but %v cannot be read", named, unreadable)
	}
	if len(unreadable) == 0 || s.tailAtStake(unreadable) {
		return
	}
	d, err := s.pool.StageVolume("healing", int64(len(unreadable))*BlockSize, 0)
	for i := 0; i < len(unreadable) && err == nil; i++ {
		content, _ := s.model[unreadable[i].export].content(unreadable[i].block)
		_, err = d.WriteAt(render(content[:]), int64(i)*BlockSize)
	}
	if !s.succeeded(err, ErrNoSpace) {
		return
	}
	if _, err := run(ctx, s.pool, jobs.Unlisted, nil, s.pool.scrubber.Heal); s.succeeded(err) && s.succeeded(d.Close()) {
		_, err = s.pool.GC(ctx, nil)
		s.succeeded(err)
		s.duplicates = true
		s.verifyContent(false)
	}
}

// tailAtStake reports whether one of the blocks is the short last one of its
// image, whose full content the model may not know.
func (s *sim) tailAtStake(places []place) bool {
	return slices.ContainsFunc(places, func(p place) bool { return (p.block+1)*blockSectors > len(s.model[p.export].sectors) })
}
