package scatter

import (
	"cmp"
	"context"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
	"dedupvol/snapshot"
)

const (
	// shortFragmentBytes is the mean length below which fragments slow a read down.
	shortFragmentBytes = 96 << 10
	// nearBytes is the longest gap that does not end a fragment, since a read goes through it.
	nearBytes = 12 << 10
)

// Fragments says how some consecutive blocks of a volume lie on the devices.
type Fragments struct {
	first, last block.Ref // of those that are stored
	// blocks counts those, and broken the ones that do not lie just after the one before.
	blocks, broken int
}

// FragmentsOf describes some consecutive blocks of a volume.
func FragmentsOf(refs []block.Ref) (f Fragments) {
	for _, ref := range refs {
		if !ref.IsHole() && ref != f.last {
			f.extend(Fragments{first: ref, last: ref, blocks: 1})
		}
	}
	return f
}

// extend adds the blocks that come next in the volume.
func (f *Fragments) extend(next Fragments) {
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
func (f *Fragments) areShort() bool {
	return f.broken > 0 && f.blocks*block.Size/f.broken < shortFragmentBytes
}

// MeasureFragmentation samples each volume's block map, and keeps the result in the catalog.
func (z *Zones) MeasureFragmentation(ctx context.Context) error {
	const allSamples, leastSamples, mostSamples = 2048, 4, 64
	var (
		lines        []snapshot.Line
		mappedBlocks []int64
	)
	z.Volumes.WithCatalog(func(k *catalog.Catalog) {
		for _, v := range k.Volumes(false) {
			lines, mappedBlocks = append(lines, v.Version.Line), append(mappedBlocks, v.MappedBlocks())
		}
	})
	for i, line := range lines {
		ancestry, size, ok := z.Volumes.HeadOf(line)
		if !ok {
			continue
		}
		percent, err := fragmentation(ctx, z.Map, ancestry, size, mappedBlocks[i], min(max(allSamples/len(lines), leastSamples), mostSamples))
		if err != nil {
			return err
		}
		z.Volumes.WithCatalog(func(k *catalog.Catalog) {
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
func fragmentation(ctx context.Context, m *blockmap.Map, a blockmap.Ancestry, sizeBytes, mappedBlocks int64, most int) (catalog.Percent, error) {
	type sample struct{ pairs, broken int } // of neighbouring blocks
	samples := make([]sample, 0, most)
	end := blockmap.PageOf(block.Offset((sizeBytes-1)/block.Size)) + 1
	stride := blockmap.Page(max(0, mappedBlocks-1)/blockmap.PageBlocks/int64(most) + 1)
	for from := blockmap.Page(0); from < end; {
		page := end
		for next, err := range m.Occupied(a, from, end) {
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return 0, err
			}
			page = next
			break
		}
		if page == end {
			break
		}
		refs, _, err := m.ReadBoth(a, nil, page)
		if err != nil {
			return 0, err
		}
		if len(samples) == most {
			for i := range most / 2 {
				samples[i] = samples[2*i]
			}
			samples, stride = samples[:most/2], 2*stride
		}
		f := FragmentsOf(refs[:])
		samples, from = append(samples, sample{max(0, f.blocks-1), f.broken}), page+stride
	}
	var all sample
	for _, s := range samples {
		all.pairs, all.broken = all.pairs+s.pairs, all.broken+s.broken
	}
	return catalog.Percent(100 * all.broken / max(1, all.pairs)), nil
}
