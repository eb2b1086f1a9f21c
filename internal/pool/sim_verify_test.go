package pool

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"dedupvol/allocator"
	"dedupvol/internal/engine/check"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
)

// place is a block of a volume or snapshot.
type place struct {
	export string
	block  int
}

func placesOf(o Owner) (places []place) {
	export := o.Volume
	if o.Snapshot != "" {
		export += "@" + o.Snapshot
	}
	for off := o.Offset; off < o.Offset+o.Length; off += BlockSize {
		places = append(places, place{export, int(off / BlockSize)})
	}
	return places
}

func (s *sim) compare(d *Disk, image *modelImage, first, n int, loose bool) {
	s.buffer = slices.Grow(s.buffer[:0], n*sectorBytes)
	data, off := s.buffer[:n*sectorBytes], int64(first)*sectorBytes
	var err error
	if s.chance(2) || !d.TryReadAt(data, off) {
		_, err = d.ReadAt(data, off)
	}
	if s.succeeded(err) {
		if err := image.observe(first, data, loose); err != nil {
			s.failf("%s: %v", d.Name(), err)
		}
	}
}

// eachDisk opens every volume and snapshot.
func (s *sim) eachDisk(visit func(*Disk, *modelImage)) {
	n := len(s.pool.catalog().Images())
	for _, v := range s.pool.catalog().Kept() {
		n -= 1 + len(v.Snapshots)
	}
	if n != len(s.model.names()) {
		s.failf("the pool has %d volumes and snapshots, and the model %v", n, s.model.names())
	}
	for _, name := range s.model.names() {
		d, err := s.pool.OpenDisk(name)
		if err != nil {
			s.failf("open %s: %v", name, err)
			return
		}
		if size, _ := d.Size(); size != s.model[name].size() {
			s.failf("%s has %d bytes; want %d", name, size, s.model[name].size())
		} else {
			visit(d, s.model[name])
		}
		s.succeeded(d.Close())
	}
}

func (s *sim) verifyContent(loose bool) {
	s.eachDisk(func(d *Disk, image *modelImage) {
		s.compare(d, image, simFirstSector, len(image.sectors)-simFirstSector, loose)
	})
}

// mapping returns where the block map puts each block, having checked that it
// has just those that the model has.
func (s *sim) mapping() map[place]block.Ref {
	refs := map[place]block.Ref{}
	s.eachDisk(func(d *Disk, image *modelImage) {
		mapped := map[int]bool{}
		for e, err := range d.Mapped(0, image.size()) {
			for off := e.Offset; s.succeeded(err) && off < e.Offset+e.Length; off += BlockSize {
				var ref [1]block.Ref
				s.succeeded(s.pool.stores.Map.Read(d.Ancestry(), block.Offset(off/BlockSize), ref[:]))
				refs[place{d.Name(), int(off / BlockSize)}], mapped[int(off/BlockSize)] = ref[0], true
			}
		}
		for n := range image.blocks() {
			// A short last block may keep bytes from before a shrink that was cut short.
			if _, want := image.content(n); want != mapped[n] && !s.stopped() && (want || (n+1)*blockSectors <= len(image.sectors)) {
				s.failf("block %d of %s: mapped is %v", n, d.Name(), mapped[n])
			}
		}
	})
	return refs
}

// verifyMetadata checks the pool, and every answer of Owners and Changed.
func (s *sim) verifyMetadata() {
	ctx := context.Background()
	if s.serving { // the task that does this may not have had its turn
		s.succeeded(s.pool.core.EndShrinks(ctx), ErrNoSpace)
	}
	report, err := s.pool.Check(ctx, false)
	if isTail := func(f Finding) bool { return f.Kind == check.Overhang }; slices.ContainsFunc(report.Findings, isTail) &&
		errors.Is(s.pool.core.EndShrinks(ctx), ErrNoSpace) { // a full pool may have no room to finish a shrink
		report.Findings = slices.DeleteFunc(report.Findings, isTail)
	}
	if !s.succeeded(err) || len(report.Findings) > 0 {
		s.failf("check: %+v", report.Findings)
	}
	refs := s.mapping()
	if s.pool.stores.Segments.Mirrored() {
		s.verifyOwnersOfCopies(refs)
		refs = nil
	}
	for _, m := range s.pool.stores.Members.Layout().Members {
		if refs == nil {
			break
		}
		for owner, err := range s.pool.Owners(ctx, m.Name, Range{}) {
			at := allocator.At(m.ID, owner.DeviceOffset)
			for _, p := range placesOf(owner) {
				if image := s.model[p.export]; image != nil && p.block >= image.blocks() {
					break // the tail of a shrink that was cut short
				}
				if ref, ok := refs[p]; !ok || ref.Address != at || err != nil {
					s.failf("owner %+v (%v), but the map has %v at %v", owner, err, p, ref.Address)
				}
				at = refs[p].End()
				delete(refs, p)
			}
			s.succeeded(err)
		}
	}
	if len(refs) > 0 {
		s.failf("%d blocks have no owner, such as %v", len(refs), slices.Collect(maps.Keys(refs))[0])
	}
	if len(s.model) > 1 {
		s.verifyChanged(pick(s, s.model.names()), pick(s, s.model.names()))
	}
}

func (s *sim) verifyChanged(since, name string) {
	a, errA := s.pool.OpenDisk(since)
	b, errB := s.pool.OpenDisk(name)
	if !s.succeeded(errA) || !s.succeeded(errB) {
		return
	}
	defer func() { _, _ = a.Close(), b.Close() }()
	changed, size := map[int]bool{}, min(s.model[since].size(), s.model[name].size())
	for e, err := range b.Changed(a, 0, size) {
		for off := e.Offset; s.succeeded(err) && off < e.Offset+e.Length; off += BlockSize {
			changed[int(off/BlockSize)] = true
		}
	}
	for n := range int(size / BlockSize) {
		x, _ := s.model[since].content(n)
		if y, _ := s.model[name].content(n); x != y && !changed[n] || x == y && changed[n] && !s.duplicates {
			s.failf("block %d between %s and %s: changed is %v", n, since, name, changed[n])
		}
	}
}

// hasHiddenTail reports whether a shrink that was cut short has left bytes
// beyond the end of some image.
func (s *sim) hasHiddenTail() (found bool) {
	s.eachDisk(func(d *Disk, image *modelImage) {
		for at := image.size() / BlockSize; at < simVolumeSectors/blockSectors; at++ {
			var ref [1]block.Ref
			err := s.pool.stores.Map.Read(d.Ancestry(), block.Offset(at), ref[:])
			content, _ := image.content(int(at))
			found = found || err != nil || !ref[0].IsHole() && ref[0].Sum != s.pool.stores.Log.Codec.Sum(render(content[:]), nil) || !ref[0].IsHole() && int(at) >= image.blocks()
		}
	})
	return found
}

// verifyFigures compares the space figures after a gc with a count.
func (s *sim) verifyFigures() {
	refs, status := s.mapping(), s.pool.Status()
	if s.hasHiddenTail() || s.stopped() {
		return
	}
	var logical, stored int64
	contents, owners := map[[blockSectors]token]bool{}, map[block.Ref]map[string]bool{}
	for p, ref := range refs {
		content, _ := s.model[p.export].content(p.block)
		if contents[content] = true; owners[ref] == nil {
			owners[ref], stored = map[string]bool{}, stored+int64(ref.Length)
		}
		if owners[ref][p.export] = true; slices.Contains(s.model.volumes(), p.export) {
			logical += BlockSize
		}
	}
	if !status.Exact || status.LogicalBytes != logical || status.StoredBytes != stored || status.UniqueBytes != int64(len(owners))*BlockSize {
		s.failf("status %+v; want logical %d, stored %d, %d blocks", status, logical, stored, len(owners))
	}
	// A move in several portions that runs out of room leaves both copies in use.
	if !s.duplicates && s.pool.mover.SplitMoves.Load() == 0 {
		if s.stats.exactCounts++; len(owners) != len(contents) {
			s.failf("%d distinct contents are stored in %d blocks", len(contents), len(owners))
		}
	}
	exclusive, used := map[string]int64{}, map[string]int64{}
	for ref, exports := range owners {
		volumes := map[string]bool{}
		for export := range exports {
			volume, _, _ := strings.Cut(export, "@")
			volumes[volume] = true
		}
		if len(volumes) == 1 {
			used[slices.Collect(maps.Keys(volumes))[0]] += int64(ref.Length)
		}
		if len(exports) == 1 {
			exclusive[slices.Collect(maps.Keys(exports))[0]] += int64(ref.Length)
		}
	}
	for _, image := range s.pool.catalog().Images() {
		if image.ExclusiveBytes != exclusive[image.Export()] {
			s.failf("%s alone has %d bytes, not %d", image.Export(), exclusive[image.Export()], image.ExclusiveBytes)
		}
		if v := image.Volume; v.UsedBytes != used[v.Name] {
			s.failf("%s with its snapshots has %d bytes, not %d", v.Name, used[v.Name], v.UsedBytes)
		}
	}
}

// verifyTotals compares with a count the figures that need no survey.
func (s *sim) verifyTotals() {
	refs, status := s.mapping(), s.pool.Status()
	if s.hasHiddenTail() || s.stopped() {
		return
	}
	blocks := map[block.Ref]bool{}
	for _, ref := range refs {
		blocks[ref] = true
	}
	if !status.Exact || status.UniqueBytes != int64(len(blocks))*BlockSize {
		s.failf("status %+v; want %d blocks", status, len(blocks))
	}
}

// verifyFull makes sure that a pool that refused a write has little to win back.
func (s *sim) verifyFull() {
	if err := s.pool.surveyor.Survey(context.Background()); !s.succeeded(err) {
		return
	}
	if status := s.pool.Status(); status.WritableBytes > 6*simSegmentBytes && s.pool.stores.Space.Available() <= s.pool.stores.Accounts.Reserves().Floor(space.Writing) {
		s.failf("a write was refused with %d of %d bytes free", status.WritableBytes, status.CapacityBytes)
	}
}
