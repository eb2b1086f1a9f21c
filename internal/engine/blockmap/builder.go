package blockmap

import (
	"math"
	"sync"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// pageBuilder materialises a page for one version.
type pageBuilder struct {
	refs Refs
	// height ranks the ancestor that each ref came from: nearer is higher.
	height [PageBlocks]int32
	from   [PageBlocks]snapshot.CP
}

func (b *pageBuilder) offer(slot int, height int32, from snapshot.CP, ref block.Ref) {
	if height >= b.height[slot] {
		b.refs[slot], b.height[slot], b.from[slot] = ref, height, from
	}
}

var pageBuilders = sync.Pool{New: func() any { return new(pageBuilder) }}

func (b *pageBuilder) reset(firstSlot, slots int) {
	clear(b.refs[firstSlot:][:slots])
	clear(b.height[firstSlot:][:slots])
	clear(b.from[firstSlot:][:slots])
}

func (b *pageBuilder) load(v *lsm.View, a Ancestry, page Page) error {
	return b.loadRange(v, a, page.First(), PageBlocks, false)
}

// loadRange takes some blocks of a page from the runs. The rest of the page is then undefined.
func (b *pageBuilder) loadRange(v *lsm.View, a Ancestry, first block.Offset, blocks int, noWait bool) error {
	b.reset(int(first%PageBlocks), blocks)
	resolved := 0
	for i := 0; i < len(a) && resolved < blocks; i++ {
		line := uint64(a[i].Line)
		c := v.Scan(lsm.Key{line, uint64(first)}, lsm.Key{line, uint64(first) + uint64(blocks) - 1, math.MaxUint64})
		if a[i].CP != snapshot.Head {
			c.Stamped(lsm.Stamps{Greatest: uint64(a[i].CP)})
		}
		if noWait {
			c.NoWait()
		}
		for c.Next() {
			if r := &c.Record; snapshot.CP(r.Key[2]) <= a[i].CP {
				slot := int(r.Key[1] % PageBlocks)
				if b.height[slot] == 0 {
					resolved++
				}
				b.offer(slot, int32(len(a)-i), snapshot.CP(r.Key[2]), refOf(r))
			}
		}
		if err := c.Close(); err != nil {
			return err
		}
	}
	return nil
}

func (b *pageBuilder) overlay(m *Map, a Ancestry, page Page) {
	for _, s := range []*writeStore{m.frozen, m.active} {
		for i, version := range a {
			for _, c := range s.changes[pageKey{version.Line, page}] {
				if c.from <= version.CP {
					b.offer(int(c.slot), int32(len(a)-i), c.from, c.ref)
				}
			}
		}
	}
}

// loadOne is loadRange for one block. It usually reads one page of one run.
func (b *pageBuilder) loadOne(v *lsm.View, a Ancestry, at block.Offset, noWait bool) error {
	slot := int(at % PageBlocks)
	b.reset(slot, 1)
	for i, version := range a {
		r, found, err := v.Floor(lsm.Key{uint64(version.Line), uint64(at), uint64(version.CP)}, noWait)
		if err != nil {
			return err
		}
		if found {
			b.offer(slot, int32(len(a)-i), snapshot.CP(r.Key[2]), refOf(&r))
			break
		}
	}
	return nil
}
