package pool

import (
	"context"
	"time"

	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// workingMember picks a device that takes writes and whose disk is alive.
func (s *sim) workingMember() (members.Member, bool) {
	m := pick(s, s.pool.stores.Members.Layout().Members)
	return m, !s.troubled && len(s.dead) == 0 && s.pool.stores.Media.Writable(m.ID)
}

// slowDisk makes a disk answer late for the rest of its life, or on time again. The pool
// must name that disk and no other.
func (s *sim) slowDisk() {
	m, ok := s.workingMember()
	if !ok {
		return
	}
	for _, disk := range s.disks {
		disk.SetDelay(0)
	}
	s.machine.Sleep(context.Background(), 2*time.Hour)
	slow := s.chance(2)
	if s.logf("%s is slow: %v", m.Name, slow); slow {
		s.diskOf(m.ID).SetDelay(5 * time.Second)
	}
	for range 2 {
		s.succeeded(s.pool.core.Checkpoint())
	}
	if !s.succeeded(s.pool.keeper.HealthWatch()(context.Background(), true), ErrNoSpace) {
		return
	}
	for _, d := range s.pool.Devices() {
		if d.State != "missing" && d.Slow != (slow && d.Name == m.Name) && !s.stopped() {
			s.failf("%+v", d)
		}
	}
	if slow {
		s.stats.slowDisks++
	}
}

// fillHost takes a checkpoint while a disk's host is full for a while, which must cost
// neither the device nor an error.
func (s *sim) fillHost() {
	c := s.pool.stores
	m, ok := s.workingMember()
	if !ok {
		return
	}
	s.logf("the host of %s is full for a while", m.Name)
	disk, before, began := s.diskOf(m.ID), c.Media.Health(m.ID).Errors, s.machine.Now()
	for _, e := range c.Space.Census().Spare {
		s.succeeded(c.Media.Discard(e)) // as on a file system that cannot set storage aside
	}
	defer c.Media.Patient.Store(c.Media.Patient.Swap(true))
	disk.SetHostLimit(max(1, disk.AllocatedBytes()))
	disk.FreeHostAfter(time.Minute)
	if s.succeeded(s.pool.core.Checkpoint()) && !s.stopped() && (!c.Media.Writable(m.ID) || c.Media.Health(m.ID).Write != before.Write) {
		s.failf("it counts as failed: %+v", s.pool.Devices())
	}
	if s.machine.Now().Sub(began) >= time.Minute {
		s.stats.fullHosts++
	}
	disk.SetHostLimit(0)
}

// writeOntoRot spoils the only copy of a block, and writes the same content again while
// duplicates are verified. Every owner must then read well.
func (s *sim) writeOntoRot() {
	c, name := s.pool.stores, pick(s, s.model.volumes())
	image := s.model[name]
	n := simFirstSector/blockSectors + s.random.IntN(len(image.sectors)-simFirstSector)/blockSectors
	if _, ok := s.workingMember(); !ok || c.Segments.Mirrored() || s.options.DataCacheBytes != NoDataCache || (n+1)*blockSectors > len(image.sectors) ||
		!s.succeeded(s.pool.SetVerifyDuplicates(true)) || !s.succeeded(s.pool.core.SealHead(segment.HasBlocks), ErrNoSpace) || c.Accounts.Low() {
		return
	}
	s.model.flush()
	d, err := s.pool.OpenDisk(name)
	if !s.succeeded(err) {
		return
	}
	defer func() { s.succeeded(d.Close()) }()
	var ref [1]block.Ref
	data := make([]byte, BlockSize)
	if _, err := d.ReadAt(data, int64(n)*BlockSize); !s.succeeded(err) || !s.succeeded(c.Map.Read(d.Ancestry(), block.Offset(n), ref[:])) || ref[0].IsHole() {
		return
	}
	s.logf("block %d of %s rots, and is written again", n, name)
	s.machine.CutAfter(0)
	s.diskOf(ref[0].Address.Device()).FlipBit(ref[0].Address.Offset()+int64(ref[0].Length)-1, 0)
	image.write(n*blockSectors, image.sectors[n*blockSectors:][:blockSectors]) // which may be charged
	_, err = d.WriteAt(data, int64(n)*BlockSize)
	s.succeeded(err)
	s.duplicates = true
	s.verifyContent(false)
	_, err = s.pool.Scrub(context.Background(), 0, nil) // heals what the index did not lead the write to
	if s.succeeded(err) && s.succeeded(s.pool.SetVerifyDuplicates(s.chance(2))) {
		s.stats.rottenHits++
	}
}
