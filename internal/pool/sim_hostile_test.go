package pool

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/segment"
)

// maxStepCalls bounds the device calls of one step of a job. A simulated pool
// has at most a few hundred segments and a few thousand records, so only a loop
// that repeats its work gets near it.
const maxStepCalls = 3000

func (s *sim) deviceCalls() (calls int64) {
	for _, disk := range s.disks {
		stats := disk.Stats()
		calls += stats.Reads + stats.Writes
	}
	return calls
}

func (s *sim) stepping(begins bool) {
	if calls := s.deviceCalls(); begins {
		s.stepBegan = calls
	} else if calls-s.stepBegan > maxStepCalls {
		s.failf("a step made %d device calls", calls-s.stepBegan)
	}
}

// rollBackOften leaves a chain of lines that have no version.
func (s *sim) rollBackOften() {
	volume := pick(s, s.model.volumes())
	for range 1 + s.random.IntN(6) {
		name := s.name("s")
		for _, step := range []func(){
			func() { s.useVolume(volume) }, func() { s.snapshot(volume, name) }, func() { s.useVolume(volume) },
			func() { s.rollBack(volume, name) }, func() { s.deleteSnapshot(volume, name) },
		} {
			if step(); s.stopped() || s.stats.full > 0 && s.pool.core.WriteMustWait() {
				return
			}
		}
		s.stats.rollbackRounds++
	}
}

// changeUnderClient renames and grows a volume, and does maintenance, while a
// client has it open. The client then trims up to the end that it knows, and reads.
func (s *sim) changeUnderClient() {
	name, renamed := pick(s, s.model.volumes()), s.name("v")
	d, err := s.pool.OpenDisk(name)
	if !s.succeeded(err) {
		return
	}
	defer func() { s.succeeded(d.Close()) }()
	end := len(s.model[name].sectors)
	if s.rename(name, renamed); s.stopped() || s.model[renamed] == nil {
		return
	}
	if s.resize(renamed, simVolumeSectors); s.stopped() || len(s.model[renamed].sectors) != simVolumeSectors {
		return
	}
	image, first := s.model[renamed], (end-1)&^(blockSectors-1)
	tokens := s.tokens(first, blockSectors)
	image.write(first, tokens)
	err = s.pool.withDisks([]string{renamed}, func(fresh []*Disk) error {
		_, err := fresh[0].WriteAt(render(tokens), int64(first)*sectorBytes)
		return err
	})
	if err == nil {
		image.write(first, make([]token, end-first))
		err = d.Trim(int64(first)*sectorBytes, int64(end-first)*sectorBytes)
	}
	if !s.succeeded(err, ErrNoSpace) && !s.stopped() {
		s.compareImage(renamed, first, blockSectors, true)
	}
	if !s.stopped() {
		s.maintain()
	}
	if !s.stopped() {
		s.stats.staleClients++
		s.compare(d, image, simFirstSector, end-simFirstSector, false)
	}
}

func (s *sim) compareImage(name string, first, n int, loose bool) {
	s.succeeded(s.pool.withDisks([]string{name}, func(d []*Disk) error {
		s.compare(d[0], s.model[name], first, n, loose)
		return nil
	}))
}

// sufferPassingFault has a scrub and a gc meet a block that reads wrongly. Once
// it is well again, nothing may be left of that.
func (s *sim) sufferPassingFault() {
	ctx := context.Background()
	if s.troubled || s.pool.stores.Segments.Mirrored() || !s.succeeded(s.pool.core.Checkpoint()) {
		return
	}
	refs := slices.SortedFunc(maps.Values(s.mapping()), func(a, b block.Ref) int { return cmp.Compare(a.Address, b.Address) })
	if len(refs) == 0 || s.stopped() {
		return
	}
	at := pick(s, refs).Address
	s.logf("passing fault at %v", at)
	s.duplicates = true
	disk := s.diskOf(at.Device())
	disk.Garble(at.Offset(), 1)
	_, err := s.pool.Scrub(ctx, 0, nil)
	if s.succeeded(err) && s.chance(2) {
		_, err = s.pool.GC(ctx, nil)
		s.succeeded(err, ErrNoSpace)
	}
	if disk.Garble(0, 0); s.stopped() {
		return
	}
	report, err := s.pool.Scrub(ctx, 0, nil)
	if s.stats.passingFaults++; s.succeeded(err) && (report.BadBlocks > 0 || s.pool.stores.Bad.Count() > 0) {
		s.failf("after the fault has passed: %+v", report)
	}
	for at, info := range s.pool.stores.Segments.All() {
		if info.Flags&segment.Unreadable != 0 && !s.stopped() {
			s.failf("segment %v is still held to be unreadable", at)
		}
	}
}

// diskOf finds the disk of one of the pool's devices.
func (s *sim) diskOf(id allocator.DeviceID) *simdisk.Disk {
	for _, m := range s.pool.stores.Members.Layout().Members {
		if m.ID == id && m.Device != nil {
			return simdisk.DiskOf(m.Device)
		}
	}
	return nil
}
