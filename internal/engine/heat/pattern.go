package heat

import "math/bits"

// lag is how many reads back a Pattern looks. A client that has many requests under way
// reorders them by less than that.
const lag = 64

// Pattern tells a client that reads here and there from one that works through a disk in
// ascending order, as an incremental backup does. Its zero value has seen no read.
type Pattern struct {
	offsets [lag]int64
	next    int
	// returns has a bit for each of the last reads that did not lie beyond the one lag before it.
	returns uint64
}

// Revisits notes a read, and reports whether the client keeps coming back to lower offsets.
func (p *Pattern) Revisits(off int64) bool {
	if p.returns <<= 1; off < p.offsets[p.next] {
		p.returns |= 1
	}
	p.offsets[p.next], p.next = off+1, (p.next+1)%lag
	return bits.OnesCount64(p.returns) >= lag/8
}
