package content

import "dedupvol/internal/pool"

// Pair is an open disk, and the older one that it is compared with.
type Pair struct {
	Disk, Since     *pool.Disk // Since may be nil
	Size, SinceSize int64
}

// SharedBytes is the size of the smaller disk.
func (p Pair) SharedBytes() int64 { return min(p.Size, p.SinceSize) }

// Changed yields where the two differ, as far as both reach.
func (p Pair) Changed() Extents {
	if p.Since == nil {
		return Only(pool.Extent{})
	}
	return p.Disk.Changed(p.Since, 0, p.SharedBytes())
}

// Lacking yields all that a copy of Since lacks to be a copy of Disk. That includes
// everything past the end of Since.
func (p Pair) Lacking() Extents {
	return Concat(p.Changed(), Only(Between(p.SharedBytes(), p.Size)))
}

// Close closes both disks.
func (p Pair) Close() {
	p.Disk.Close()
	if p.Since != nil {
		p.Since.Close()
	}
}

// Entry is a volume or a snapshot of a pool.
type Entry struct {
	ID, Volume string
	Name       string // VOLUME or VOLUME@SNAPSHOT
}

// List returns a pool's snapshots, by volume and oldest first, and then its volumes.
func List(p *pool.Pool) (all []Entry) {
	snapshots, _ := p.Snapshots("") // fails only for a volume that is named
	for _, s := range snapshots {
		all = append(all, Entry{s.ID, s.Volume, s.Volume + "@" + s.Name})
	}
	for _, v := range p.Volumes() {
		all = append(all, Entry{v.ID, v.Name, v.Name})
	}
	return all
}
