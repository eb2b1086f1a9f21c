package catalog

import (
	"slices"
	"sync"
	"sync/atomic"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// Charge is what counts against a volume's quota: one block for each entry of the block map
// that the volume has made, and that its head or one of its snapshots sees. Holes are free.
//
// Writes keep the figure up to date. A deleted version still counts, for writers too, until the
// next checkpoint freezes the map. What only it saw is then looked up in that frozen state, and
// refunded. If a refund is lost, as in a crash, the volume is counted anew.
type Charge struct {
	// since is the first consistency point whose entries are the volume's own. A clone has
	// inherited the older ones, even those that a fold has since copied into its lines.
	since  snapshot.CP
	blocks atomic.Int64
	// gone has the versions deleted since the last checkpoint, and horizon is nil until it is needed.
	gone    []blockmap.Ancestry
	horizon *Horizon

	mu   sync.Mutex
	owed int // refunds that are being looked up
	// doubts counts the events that call for counting anew, and dispelled those that a count has covered.
	doubts, dispelled uint64
	// counts is how many counts have begun. Each makes the refunds from before it void.
	counts uint64
}

// Horizon tells a head's entries that no snapshot sees from the others. It is replaced
// only when a consistency point or a head begins.
type Horizon struct {
	blockmap.Scope
	// Bare says that the head had no such entry when the Horizon began.
	Bare bool
}

// Blocks returns the figure. It needs no lock.
func (c *Charge) Blocks() int64 { return c.blocks.Load() }

// Bytes returns the figure for people.
func (c *Charge) Bytes() int64 { return max(0, c.Blocks()) * block.Size }

// Add changes the figure. It needs no lock.
func (c *Charge) Add(blocks int64) { c.blocks.Add(blocks) }

// Settled reports whether the figure is exact.
func (c *Charge) Settled() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.settled()
}

func (c *Charge) settled() bool { return len(c.gone) == 0 && c.owed == 0 && c.doubts == c.dispelled }

// Uncounted reports whether only counting anew can make the figure exact. It needs no lock.
func (c *Charge) Uncounted() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.doubts != c.dispelled
}

// Doubt has the volume counted anew.
func (c *Charge) Doubt() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.doubts++
}

// fields lists c under three tags, from first.
func (c *Charge) fields(f *wire.Fields, first wire.Tag) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A refund ends under mu, so the figure and the flag belong together.
	before, settled := max(0, c.blocks.Load()), c.settled()
	blocks, unsettled := before, !settled
	wire.Int(f, first, &c.since)
	wire.Int(f, first+1, &blocks)
	wire.Flag(f, first+2, &unsettled)
	if c.blocks.Add(blocks - before); unsettled && settled { // they were read
		c.doubts++
	}
}

// Horizon returns that of v's head.
func (c *Catalog) Horizon(v *Volume) *Horizon {
	if v.Charge.horizon == nil {
		v.Charge.horizon = &Horizon{Scope: c.headScope(v)}
	}
	return v.Charge.horizon
}

func (c *Catalog) headScope(v *Volume) blockmap.Scope {
	others := blockmap.Kin{}
	for _, s := range v.Snapshots {
		others.AddFrom(c.Tree, s.Version)
	}
	for _, a := range v.Charge.gone {
		others.Add(a)
	}
	return others.Scope(c.Tree.Ancestry(v.Version), v.Charge.since-1, snapshot.Head)
}

// shareAll notes that all which v's head sees is as old as a point, and is inherited or seen by a snapshot.
func (c *Catalog) shareAll(v *Volume, upTo snapshot.CP) {
	v.Charge.horizon = &Horizon{blockmap.Scope{Of: c.Tree.Ancestry(v.Version), After: max(upTo, v.Charge.since-1), UpTo: snapshot.Head}, true}
}

// chargeRollback follows a rollback of v to s.
func (c *Catalog) chargeRollback(v *Volume, s *Image) {
	if s.Volume == v {
		c.shareAll(v, s.Version.CP)
		return
	}
	// An undeletion gives v entries back, of which some may have been refunded.
	v.Charge.horizon = nil
	v.Charge.Add(s.mappedBlocks)
	v.Charge.Doubt()
}

// owe notes a deleted version of v for a refund.
func (c *Catalog) owe(v *Volume, gone blockmap.Ancestry) {
	if len(v.Charge.gone) == 0 {
		c.owing = append(c.owing, v)
	}
	v.Charge.gone = append(v.Charge.gone, gone)
}

// Reckoning is a refund or a count of one volume, to be made in the block map as one
// checkpoint has frozen it. A refund that is not made must be abandoned.
type Reckoning struct {
	charge *Charge
	// The entries that matter are those which some of sought see, and none of known.
	sought []blockmap.Ancestry
	known  blockmap.Kin
	found  int64
	counts uint64
	// For a count, before is the figure at the checkpoint, and doubts those that it covers.
	isCount bool
	before  int64
	doubts  uint64
}

// takeRefunds returns the refunds for the versions deleted since the last call.
func (c *Catalog) takeRefunds() (refunds []*Reckoning) {
	for _, v := range c.owing {
		charge := &v.Charge
		r := &Reckoning{charge: charge, sought: charge.gone}
		if charge.gone = nil; c.volumes[v.Name] != v {
			continue
		}
		for _, i := range v.images() {
			r.known.AddFrom(c.Tree, i.Version)
		}
		if scope := c.headScope(v); charge.horizon == nil || !charge.horizon.SameAs(scope) {
			charge.horizon = &Horizon{Scope: scope}
		}
		charge.mu.Lock()
		charge.owed, r.counts = charge.owed+1, charge.counts
		charge.mu.Unlock()
		refunds = append(refunds, r)
	}
	c.owing = nil
	return refunds
}

// images returns v's snapshots, oldest first, and then its head.
func (v *Volume) images() []*Image { return append(slices.Clip(v.Snapshots), &v.Image) }

// Owing reports whether a version has been deleted since the last checkpoint.
func (c *Catalog) Owing() bool { return len(c.owing) > 0 }

// ChargesSettled reports whether every volume's charge is exact.
func (c *Catalog) ChargesSettled() bool {
	for _, v := range c.volumes {
		if !v.Charge.Settled() {
			return false
		}
	}
	return true
}

// Uncounted returns the volumes that have to be counted anew, even the hidden ones.
func (c *Catalog) Uncounted() (volumes []*Volume) {
	for _, v := range c.volumes {
		if v.Charge.Uncounted() {
			volumes = append(volumes, v)
		}
	}
	slices.SortFunc(volumes, func(a, b *Volume) int { return a.Order - b.Order })
	return volumes
}

// BeginCounts returns a count for each volume that needs one. The tables must hold, or be
// about to be given, exactly the present state, and TakeDepartures must have been called.
func (c *Catalog) BeginCounts() (counts []*Reckoning) {
	for _, v := range c.Uncounted() {
		charge := &v.Charge
		r := &Reckoning{charge: charge, isCount: true}
		for _, i := range v.images() {
			r.sought = append(r.sought, c.Tree.Ancestry(i.Version))
		}
		charge.horizon = nil // what was noted under it may be the cause
		charge.mu.Lock()
		charge.counts++
		r.counts, r.doubts, r.before = charge.counts, charge.doubts, charge.Blocks()
		charge.mu.Unlock()
		counts = append(counts, r)
	}
	return counts
}

// Make calls count for some scopes that have no entry in common, and corrects the charge. After
// an error it can be called again, and goes on where it was.
func (r *Reckoning) Make(count func(blockmap.Scope) (int64, error)) error {
	for ; len(r.sought) > 0; r.sought = r.sought[1:] {
		n, err := count(r.known.Scope(r.sought[0], r.charge.since-1, snapshot.Head))
		if err != nil {
			return err
		}
		r.known.Add(r.sought[0])
		r.found += n
	}
	c := r.charge
	c.mu.Lock()
	defer c.mu.Unlock()
	if !r.isCount {
		c.owed--
	}
	switch {
	case r.counts != c.counts:
	case r.isCount:
		c.blocks.Add(r.found - r.before)
		c.dispelled = r.doubts
	default:
		c.blocks.Add(-r.found)
	}
	return nil
}

// Abandon gives a refund up, and has the volume counted anew.
func (r *Reckoning) Abandon() {
	r.charge.mu.Lock()
	defer r.charge.mu.Unlock()
	r.charge.owed--
	r.charge.doubts++
}
