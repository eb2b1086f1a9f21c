package core

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
	"dedupvol/snapshot"
)

const (
	// ZoneBytes is the unit in which scattered ranges of a volume are noted.
	ZoneBytes = 64 << 20
	// maxZones bounds the list. What does not fit is noted when it is next read.
	maxZones = 16 << 10
	// shortFragmentBytes is the mean length below which fragments slow a read down.
	shortFragmentBytes = 96 << 10
	// nearBytes is the longest gap that does not end a fragment, since a read goes through it.
	nearBytes = 12 << 10
)

// Zone is a range of a volume that is used in sequence and lies scattered.
type Zone struct {
	Line   snapshot.Line
	Offset int64
}

// zones lists them in the order in which they were noted.
type zones struct {
	mu    sync.Mutex
	order []Zone
	noted map[Zone]time.Time // last
}

// fragments says how some consecutive blocks of a volume lie on the devices.
type fragments struct {
	first, last block.Ref // of those that are stored
	// blocks counts those, and broken the ones that do not lie just after the one before.
	blocks, broken int
}

func fragmentsOf(refs []block.Ref) (f fragments) {
	for _, ref := range refs {
		if !ref.IsHole() && ref != f.last {
			f.extend(fragments{first: ref, last: ref, blocks: 1})
		}
	}
	return f
}

// extend adds the blocks that come next in the volume.
func (f *fragments) extend(next fragments) {
	switch {
	case next.blocks == 0:
		return
	case f.blocks == 0:
		f.first = next.first
	case next.first != f.last && next.first.Address-f.last.End() > nearBytes:
		f.broken++
	}
	f.last, f.blocks, f.broken = next.last, f.blocks+next.blocks, f.broken+next.broken
}

// areShort reports whether the fragments are so short that they slow a read down.
func (f *fragments) areShort() bool {
	return f.broken > 0 && f.blocks*block.Size/f.broken < shortFragmentBytes
}

// noteScattered asks for the zone of an offset to be laid out. A snapshot's
// reader asks for its volume's, which has mostly the same blocks.
func (d *Disk) noteScattered(off int64) {
	c, z := d.core, &d.core.zones
	if !c.AutoDefrag() {
		return
	}
	zone := Zone{d.volumeLine, off &^ (ZoneBytes - 1)}
	z.mu.Lock()
	defer z.mu.Unlock()
	if _, known := z.noted[zone]; !known {
		if len(z.order) == maxZones {
			return
		}
		z.order = append(z.order, zone)
	}
	z.noted[zone] = c.Jobs.Now()
}

// noteWrite notices a volume that is written in sequence, in small pieces, with
// other volumes' writes in between.
func (d *Disk) noteWrite(off, length int64) {
	const leastBytes = 1 << 20
	if d.written.Swap(off+length) != off {
		d.writtenFrom.Store(off)
		return
	}
	line := uint32(d.volumeLine)
	if d.core.lastWriter.Swap(line) != line && length < shortFragmentBytes && off-d.writtenFrom.Load() >= leastBytes {
		d.noteScattered(off)
	}
}

// TakeZone removes and returns the first noted zone that no client has used for at least
// quiet.
func (c *Core) TakeZone(quiet time.Duration) (Zone, bool) {
	z := &c.zones
	z.mu.Lock()
	defer z.mu.Unlock()
	i := slices.IndexFunc(z.order, func(zone Zone) bool { return c.Jobs.Since(z.noted[zone]) >= quiet })
	if i < 0 {
		return Zone{}, false
	}
	zone := z.order[i]
	z.order = slices.Delete(z.order, i, i+1)
	delete(z.noted, zone)
	return zone, true
}

// AutoDefrag reports whether scattered zones are to be laid out.
func (c *Core) AutoDefrag() bool { return !c.Settings().NoAutoDefrag }

// HeadOf returns the ancestry and size of the volume that is written in a line.
func (c *Core) HeadOf(line snapshot.Line) (ancestry blockmap.Ancestry, sizeBytes int64, ok bool) {
	c.names.Lock()
	defer c.names.Unlock()
	image := c.catalog.Image(snapshot.Version{Line: line, CP: snapshot.Head})
	if image == nil {
		return nil, 0, false
	}
	return c.catalog.Tree.Ancestry(image.Version), image.SizeBytes, true
}

// MeasureFragmentation samples each volume's block map, and keeps the result in the catalog.
func (c *Core) MeasureFragmentation(ctx context.Context) error {
	const allSamples, leastSamples, mostSamples = 2048, 4, 64
	var (
		lines        []snapshot.Line
		mappedBlocks []int64
	)
	c.WithCatalog(func(k *catalog.Catalog) {
		for _, v := range k.Volumes(false) {
			lines, mappedBlocks = append(lines, v.Version.Line), append(mappedBlocks, v.MappedBlocks())
		}
	})
	for i, line := range lines {
		ancestry, size, ok := c.HeadOf(line)
		if !ok {
			continue
		}
		percent, err := c.fragmentation(ctx, ancestry, size, mappedBlocks[i], min(max(allSamples/len(lines), leastSamples), mostSamples))
		if err != nil {
			return err
		}
		c.WithCatalog(func(k *catalog.Catalog) {
			if image := k.Image(ancestry[0]); image != nil {
				image.Volume.Fragmentation = percent
			}
		})
	}
	return nil
}

// fragmentation judges a volume by some map pages that lie evenly over its data.
// The first stride between them suits data without holes. Whenever the samples
// would be more than most, every other one is dropped and the stride doubles.
func (c *Core) fragmentation(ctx context.Context, a blockmap.Ancestry, sizeBytes, mappedBlocks int64, most int) (catalog.Percent, error) {
	type sample struct{ pairs, broken int } // of neighbouring blocks
	samples := make([]sample, 0, most)
	end := blockmap.PageOf(block.Offset((sizeBytes-1)/block.Size)) + 1
	stride := blockmap.Page(max(0, mappedBlocks-1)/blockmap.PageBlocks/int64(most) + 1)
	for from := blockmap.Page(0); from < end; {
		page := end
		for next, err := range c.Map.Occupied(a, from, end) {
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return 0, err
			}
			page = next
			break
		}
		if page == end {
			break
		}
		refs, _, err := c.Map.ReadBoth(a, nil, page)
		if err != nil {
			return 0, err
		}
		if len(samples) == most {
			for i := range most / 2 {
				samples[i] = samples[2*i]
			}
			samples, stride = samples[:most/2], 2*stride
		}
		f := fragmentsOf(refs[:])
		samples, from = append(samples, sample{max(0, f.blocks-1), f.broken}), page+stride
	}
	var all sample
	for _, s := range samples {
		all.pairs, all.broken = all.pairs+s.pairs, all.broken+s.broken
	}
	return catalog.Percent(100 * all.broken / max(1, all.pairs)), nil
}
