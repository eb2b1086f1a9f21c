package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"dedupvol/dedup"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/snapshot"
)

// Writes go to the end of a volume, on both sides of a map page's boundary.
const (
	simVolumeSectors = 320 * blockSectors
	simFirstSector   = 180 * blockSectors
	simMaxImages     = 9
	simMaxSectors    = 24 * blockSectors
)

func (s *sim) step() {
	switch n := s.random.IntN(100); {
	case len(s.model) == 0:
		s.changeCatalog()
	case n < 4:
		pick(s, []func(){s.rollBackOften, s.changeUnderClient, s.changeUnderClient, s.sufferPassingFault, s.slowDisk, s.fillHost, s.writeOntoRot})()
	case n < 8:
		pick(s, []func(){s.harmDisk, s.harmDisk, s.repairPool, s.repairPool, s.repairPool, s.convert})()
	case n < 10 && s.keys != nil:
		s.changeKeys()
	case n < 12:
		s.changeAdmin()
	case n < 15:
		s.replicate()
	case n < 18:
		pick(s, []func(){s.meetQuota, s.undoOften, func() { s.verifyCharges(s.chance(2)) }})()
	case n < 22 && s.mixesClasses:
		s.shiftClasses()
	case n < 72:
		s.useDisk()
	case n < 86:
		s.changeCatalog()
	default:
		interleaved := s.stats.interleaved
		s.maintaining = !s.calm || s.chance(3)
		s.maintain()
		s.maintaining = false
		// A write that shared a new copy keeps it, though the move is undone.
		s.duplicates = s.duplicates || s.machine.Down() && s.stats.interleaved > interleaved
	}
}

// interleave does client work in the middle of maintenance, if that cannot
// have to wait for the maintenance.
func (s *sim) interleave() {
	p := s.pool
	if !s.maintaining || len(s.model) == 0 || s.chance(2) {
		return
	}
	s.maintaining, s.interleaving = false, true
	defer func() { s.maintaining, s.interleaving = true, false }()
	for range 1 + s.random.IntN(3) {
		r := p.stores.Accounts.Reserves()
		if s.stopped() || len(s.model) == 0 || p.core.WriteMustWait() ||
			p.stores.Accounts.Pending()+32 >= 2*r.StoreLimit || p.stores.Accounts.Trimmed()+32 >= r.StoreLimit || p.stores.Space.Available() <= r.Floor(space.Writing)+2*space.LogSegments {
			return
		}
		s.stats.interleaved++
		s.logf("meanwhile:")
		if s.chance(4) {
			s.changeHistory()
		} else {
			s.useDisk()
		}
	}
}

// simMaintenance cuts the power if interleaved work has to wait for space after all. It would
// wait for the maintenance that it has interrupted, which is on the same goroutine.
type simMaintenance struct {
	core.Maintenance
	sim *sim
}

func (m simMaintenance) Reclaim(why space.Purpose) (bool, error) {
	if !m.sim.interleaving {
		return m.Maintenance.Reclaim(why)
	}
	m.sim.logf("  -> waits for space")
	m.sim.machine.Cut()
	return false, simdisk.ErrPowerCut
}

func (s *sim) name(prefix string) string {
	s.serial++
	return fmt.Sprint(prefix, s.serial)
}

// tokens makes up content: fresh, or such as the pool has or has had.
func (s *sim) tokens(first, n int) []token {
	tokens := make([]token, n)
	base, mode := 1+s.random.IntN(s.serial+1), s.random.IntN(5)
	repeated := s.monotonous && !s.chance(4)
	for i := range tokens {
		if at := first + i; i == 0 || at%blockSectors == 0 {
			switch base++; {
			case repeated:
				base = 1 + mode/4
			case mode == 0:
				base = s.random.IntN(5)
			case mode > 2:
				s.serial++
				base = s.serial
			}
		}
		if base != 0 {
			tokens[i] = token(base*blockSectors + (first+i)%blockSectors)
		}
	}
	return tokens
}

func (s *sim) useDisk() {
	s.useVolume(pick(s, s.model.volumes()))
}

func (s *sim) useVolume(name string) {
	image := s.model[name]
	d, err := s.pool.OpenDisk(name)
	if !s.succeeded(err) {
		return
	}
	defer func() { s.succeeded(d.Close()) }()
	first := simFirstSector + s.random.IntN(len(image.sectors)-simFirstSector)
	n := 1 + s.random.IntN(simMaxSectors>>s.random.IntN(3))
	if !s.chance(4) {
		first, n = first&^(blockSectors-1), (n+blockSectors-1)&^(blockSectors-1)
	}
	n = min(n, len(image.sectors)-first)
	off, length := int64(first)*sectorBytes, int64(n)*sectorBytes
	switch kind := s.random.IntN(20); {
	case kind < 12:
		s.logf("write %s %d+%d", name, first, n)
		tokens := s.tokens(first, n)
		data := render(tokens)
		if image.write(first, tokens); !s.tryWrite(d, data, off) {
			_, err = d.WriteAt(data, off)
		}
	case kind < 15:
		s.logf("zero %s %d+%d", name, first, n)
		if image.write(first, make([]token, n)); off%BlockSize == 0 && length%BlockSize == 0 {
			err = d.Trim(off, length)
		} else {
			err = d.WriteZeroes(off, length)
		}
	case kind < 17:
		s.logf("flush")
		if s.succeeded(d.Sync()) {
			s.model.flush()
		}
		return
	default:
		s.compare(d, image, first, n, false)
		return
	}
	if !s.succeeded(err, ErrNoSpace) && !s.stopped() {
		s.stats.full++
		s.compare(d, image, first, n, true)
		s.verifyFull()
	}
	if err == nil {
		s.model.answered()
	}
}

func (s *sim) maintain() {
	p, ctx := s.pool, context.Background()
	var err error
	switch n := s.random.IntN(20); {
	case n < 3:
		s.logf("checkpoint")
		err = p.core.Checkpoint()
	case n < 5:
		s.logf("merge")
		p.core.Merger.MergeAll(ctx)
	case n == 5:
		s.logf("upkeep")
		s.maintaining = s.maintaining && s.chance(2)
		if err = p.cleaner.Upkeep()(ctx, true); err == nil && !s.maintaining && !s.troubled {
			err = p.surveyor.CountStale(ctx)
			s.verifyTotals()
		}
	case n < 8:
		s.logf("clean")
		_, err = run(ctx, p, jobs.Unlisted, nil, func(job *jobs.Job) (bool, error) { return p.cleaner.CleanOnce(job, nil) })
	case n < 10:
		s.logf("gc")
		s.maintaining = s.maintaining && s.chance(2)
		if _, err = pick(s, []func(context.Context, Progress) (GCReport, error){p.GC, p.GC, p.Recompress})(ctx, nil); err == nil && !s.maintaining && !s.troubled {
			s.verifyFigures()
		}
	case n == 10:
		s.logf("read in sequence, and arrange")
		s.duplicates = s.duplicates || s.options.PrefixBits < dedup.PrefixBits
		name := pick(s, s.model.volumes())
		if s.compareImage(name, 0, len(s.model[name].sectors), false); !s.stopped() {
			err = p.arranger.Arranging()(ctx, true)
		}
	case n < 12:
		volumes := s.model.volumes()
		s.random.Shuffle(len(volumes), func(i, j int) { volumes[i], volumes[j] = volumes[j], volumes[i] })
		s.logf("defrag %v", volumes)
		// A moved block's tombstone also takes out the hints that collide with it.
		s.duplicates = s.duplicates || s.options.PrefixBits < dedup.PrefixBits
		_, err = p.Defrag(ctx, volumes, nil)
	case n == 12:
		s.logf("scrub")
		var report ScrubReport
		if report, err = p.Scrub(ctx, 0, nil); err == nil && report.BadBlocks > 0 && !s.troubled && !s.machine.Down() {
			s.failf("scrub found damage: %+v", report)
		}
	case n == 13:
		s.logf("rebuild")
		err = p.rebuild(pick(s, []func(context.Context, *snapshot.Tree) error{p.checker.RebuildBacklog, p.checker.RebuildIndex}))
	default:
		s.protected = false
		if err = s.changeDevices(ctx); errors.Is(err, ErrBusy) || len(s.dead) > 0 && errors.Is(err, syscall.EIO) || errors.Is(err, ErrInvalid) && strings.Contains(err.Error(), "copies") {
			err = nil // too few devices would be left, or the one to resize is dead
		}
	}
	s.succeeded(err, ErrNoSpace)
}

func (s *sim) changeDevices(ctx context.Context) (err error) {
	p := s.pool
	devices := p.Devices()
	device := pick(s, devices)
	switch n := s.random.IntN(8); {
	case p.stores.Members.Layout().Migration != nil && n == 0:
		s.logf("cancel")
		return p.CancelMigration()
	case p.stores.Members.Layout().Migration != nil:
		s.logf("resume")
		_, err = p.WaitMigration(ctx, nil)
	case n == 0 && len(devices) < 5:
		s.logf("add device")
		s.disks = append(s.disks, s.newDisk(int64(16+s.random.IntN(30))*simSegmentBytes))
		_, err = p.AddDevice(s.classified(Member{Path: fmt.Sprint("disk", len(s.disks)-1), Device: s.disks[len(s.disks)-1].Open()})[0], "")
		return err
	case n == 1 && len(devices) > 1:
		s.logf("remove %s", device.Name)
		_, err = p.RemoveDevices(ctx, []string{device.Name}, nil)
		if err == nil && slices.ContainsFunc(p.Devices(), func(d DeviceInfo) bool { return d.Name == device.Name }) {
			s.failf("%s is still there", device.Name)
		}
	case n == 2:
		size := 1<<20 + s.random.Int64N(3<<20)
		s.logf("resize %s %d", device.Name, size)
		_, err = p.ResizeDevice(ctx, device.Name, size, nil)
	case n < 5:
		s.logf("reopen %s", device.Name)
		return p.ReopenDevice(device.Name)
	default:
		err = s.migrate(ctx, device, pick(s, devices))
	}
	if err == nil {
		s.stats.drains++
	}
	return err
}

func (s *sim) migrate(ctx context.Context, from, to DeviceInfo) error {
	request, r := Migration{From: []string{from.Name}}, Range{}
	if s.chance(2) {
		r.Start = s.random.Int64N(from.SizeBytes)
		r.End, request.Range = r.Start+1+s.random.Int64N(from.SizeBytes-r.Start), &r
	}
	if to.State == "open" && to.Name != from.Name && s.chance(2) {
		request.To = []string{to.Name}
	}
	s.logf("migrate %v %v to %v", request.From, r, request.To)
	if _, err := s.pool.StartMigration(ctx, request); err != nil {
		return err
	}
	if _, err := s.pool.WaitMigration(ctx, nil); err != nil {
		return err
	}
	s.maintaining = false
	for owner, err := range s.pool.Owners(ctx, from.Name, r) {
		if err != nil {
			return err
		}
		s.failf("after the migration, there is still %+v", owner)
	}
	return nil
}

// tryWrite tries one of the ways of writing that do not wait, or none.
func (s *sim) tryWrite(d *Disk, data []byte, off int64) bool {
	if s.chance(2) {
		return false
	}
	if s.chance(2) {
		return d.TryWriteAt(data, off)
	}
	var writes []core.BlockWrite
	for piece := range slices.Chunk(data, BlockSize) {
		writes, off = append(writes, core.BlockWrite{Data: piece, Offset: off}), off+BlockSize
	}
	return d.TryWriteBlocks(writes) == len(writes)
}
