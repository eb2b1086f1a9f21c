package simdisk

// A disk has two images: the visible one that reads see, and the durable one
// that outlives the power. Pages are immutable, so the images, the unsynced
// changes and copies of the disk all share them.

import (
	"iter"
	"slices"
)

const (
	sectorBytes    = 512
	pageBytes      = 4096
	sectorsPerPage = pageBytes / sectorBytes
)

type (
	pageNumber int64
	page       [pageBytes]byte // a nil *page is a hole
	sectorSet  uint8           // one bit for each sector of a page
)

const allSectors sectorSet = 1<<sectorsPerPage - 1

type slot struct {
	visible, durable *page
	reserved         bool
}

func (s *slot) allocated() bool { return s != nil && (s.visible != nil || s.reserved) }

// change is one unsynced write or discard.
type change []pageChange

type pageChange struct {
	number  pageNumber
	content *page
	sectors sectorSet
}

// piece is the part of a byte range that lies in one page.
type piece struct {
	number   pageNumber
	from, to int64 // within the page
	done     int64 // bytes of the range before this piece
}

func pieceOf(number pageNumber, off, length int64) piece {
	start := int64(number) * pageBytes
	return piece{number, max(off-start, 0), min(off+length-start, pageBytes), max(start-off, 0)}
}

func pieces(off, length int64) iter.Seq[piece] {
	return func(yield func(piece) bool) {
		for at := off; at < off+length; at += pageBytes - at%pageBytes {
			if !yield(pieceOf(pageNumber(at/pageBytes), off, length)) {
				return
			}
		}
	}
}

func (p piece) sectors() sectorSet {
	first, last := p.from/sectorBytes, (p.to-1)/sectorBytes
	return (allSectors << first) & (allSectors >> (sectorsPerPage - 1 - last))
}

func (p *page) clone() *page {
	c := new(page)
	if p != nil {
		*c = *p
	}
	return c
}

// without returns the page with a piece zeroed.
func (p *page) without(part piece) *page {
	if p == nil || part.to-part.from == pageBytes {
		return nil
	}
	c := p.clone()
	clear(c[part.from:part.to])
	return c
}

// over returns base with the change's sectors laid on it.
func (c pageChange) over(base *page) *page {
	if c.sectors == 0 {
		return base
	}
	if c.sectors == allSectors || c.content == base {
		return c.content
	}
	merged := base.clone()
	for i := range sectorsPerPage {
		if c.sectors&(1<<i) == 0 {
			continue
		}
		sector := merged[i*sectorBytes:][:sectorBytes]
		if c.content == nil {
			clear(sector)
		} else {
			copy(sector, c.content[i*sectorBytes:])
		}
	}
	return merged
}

// update is the only way to change a slot. It keeps the count of allocated
// pages, and forgets slots that hold nothing.
func (d *Disk) update(number pageNumber, edit func(*slot)) {
	s := d.slots[number]
	if s == nil {
		s = new(slot)
		d.slots[number] = s
	}
	if s.allocated() {
		d.allocatedPages--
	}
	edit(s)
	if s.allocated() {
		d.allocatedPages++
	} else if s.durable == nil && len(d.unsynced) == 0 {
		delete(d.slots, number)
	}
}

// usedPieces lists, in order, the pieces of a range that have a slot. Its cost
// is bounded by the disk's content, however long the range.
func (d *Disk) usedPieces(off, length int64) []piece {
	var used []piece
	if length/pageBytes <= int64(len(d.slots)) {
		for part := range pieces(off, length) {
			if d.slots[part.number] != nil {
				used = append(used, part)
			}
		}
		return used
	}
	for number := range d.slots {
		if part := pieceOf(number, off, length); part.from < part.to {
			used = append(used, part)
		}
	}
	slices.SortFunc(used, func(a, b piece) int { return int(a.number - b.number) })
	return used
}

func (d *Disk) load(p []byte, off int64) {
	for part := range pieces(off, int64(len(p))) {
		if s := d.slots[part.number]; s != nil && s.visible != nil {
			copy(p[part.done:], s.visible[part.from:part.to])
		} else {
			clear(p[part.done:][:part.to-part.from])
		}
	}
}

// hasRoomFor reports whether the host can back a page, and counts a refusal.
func (d *Disk) hasRoomFor(number pageNumber) bool {
	if d.hostLimit == 0 || d.slots[number].allocated() || (d.allocatedPages+1)*pageBytes <= d.hostLimit {
		return true
	}
	d.machine.injected.NoSpace++
	return false
}

// store caches as much of p as the host has room for, and reports whether that was all.
func (d *Disk) store(p []byte, off int64) bool {
	written := make(change, 0, len(p)/pageBytes+2)
	var length int64
	for part := range pieces(off, int64(len(p))) {
		if !d.hasRoomFor(part.number) {
			break
		}
		d.update(part.number, func(s *slot) {
			s.visible = s.visible.clone()
			length += int64(copy(s.visible[part.from:part.to], p[part.done:]))
			written = append(written, pageChange{part.number, s.visible, part.sectors()})
		})
	}
	d.unsynced = append(d.unsynced, written)
	d.heal(off, length)
	return length == int64(len(p))
}

func (d *Disk) punch(off, length int64) {
	var punched change
	for _, part := range d.usedPieces(off, length) {
		d.update(part.number, func(s *slot) {
			s.visible = s.visible.without(part)
			s.reserved = s.reserved && part.to-part.from < pageBytes
			punched = append(punched, pageChange{part.number, s.visible, part.sectors()})
		})
	}
	d.unsynced = append(d.unsynced, punched)
	d.heal(off, length)
}

// persist makes every unsynced change durable.
func (d *Disk) persist() {
	changes := d.unsynced
	d.unsynced = nil
	for _, whole := range changes {
		for _, c := range whole {
			d.update(c.number, func(s *slot) {
				s.durable = c.over(s.durable)
				if s.durable != nil && s.visible != nil && *s.durable == *s.visible {
					s.durable = s.visible
				}
			})
		}
	}
}

// settle makes a random part of the unsynced changes durable, and leaves the
// rest visible until dropCache.
func (d *Disk) settle(chance survival) {
	random := d.machine.random
	for _, whole := range d.unsynced {
		sectorChance := 0.0
		if random.Float64() < chance.torn {
			sectorChance = random.Float64()
		} else if random.Float64() < chance.kept {
			continue
		}
		for i := range whole {
			d.ghosts = append(d.ghosts, whole[i].number)
			for sector := range sectorsPerPage {
				if sectorChance == 0 || random.Float64() >= sectorChance {
					whole[i].sectors &^= 1 << sector
				}
			}
		}
	}
	d.persist()
}

// dropCache makes reads stop seeing what can no longer become durable.
func (d *Disk) dropCache() {
	for _, number := range d.ghosts {
		d.update(number, func(s *slot) { s.visible = s.durable })
	}
	d.ghosts = nil
	for _, whole := range d.unsynced {
		for _, c := range whole {
			d.update(c.number, func(s *slot) { s.visible = c.over(s.visible) })
		}
	}
}

// tamper edits every version of some pages, so that no sync or cut undoes it.
// The pieces must be in order.
func (d *Disk) tamper(parts []piece, edit func(*page, piece) *page) {
	if len(parts) == 0 {
		return
	}
	for _, part := range parts {
		d.update(part.number, func(s *slot) { s.visible, s.durable = edit(s.visible, part), edit(s.durable, part) })
	}
	for _, whole := range d.unsynced {
		for i, c := range whole {
			if at, found := slices.BinarySearchFunc(parts, c.number, func(p piece, n pageNumber) int { return int(p.number - n) }); found {
				whole[i].content = edit(c.content, parts[at])
			}
		}
	}
}

// truncate changes the size durably.
func (d *Disk) truncate(size int64) {
	if size < d.size {
		tail := d.usedPieces(size, d.size-size+pageBytes)
		d.tamper(tail, (*page).without)
		for _, part := range tail {
			d.update(part.number, func(s *slot) { s.reserved = s.reserved && part.from > 0 })
		}
		d.heal(size, d.size-size)
	}
	d.size = size
}
