package space

import (
	"cmp"
	"maps"
	"slices"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
	"dedupvol/snapshot"
)

// ledgerPageBytes is the memory that the Ledger takes for each page of the block map.
const ledgerPageBytes = 128

// Ledger tells what each write adds to its volume's charge, which catalog.Charge defines.
//
// A write adds one block for each that it stores, unless it replaces one that is *private*:
// made by this volume, and seen by none of its snapshots. In a volume with no snapshot and no
// origin every block is private. For the others the Ledger keeps one bit for each block.
//
// Invariants:
//   - A page's bits equal what blockmap.Map.Unshared would say under the head's Horizon.
//   - A page that was written in the present consistency point is in the Ledger.
//
// It is not safe for concurrent use: the writers' lock guards it.
type Ledger struct {
	maxPages int
	books    map[snapshot.Line]*book
	// displacing has the pages with blocks that were displaced in the consistency point now.
	displacing []*LedgerPage
	now        snapshot.CP
	// round changes whenever pages may have been dropped.
	round uint64
}

// book has pages of one head.
type book struct {
	horizon *catalog.Horizon
	pages   map[blockmap.Page]*LedgerPage
	// complete says that the other pages have no private block.
	complete bool
}

// LedgerPage says which blocks of a page are private. A nil LedgerPage says that all are.
type LedgerPage struct {
	private blockmap.Slots
	// displaced has the blocks that were not private, and that this consistency point has
	// overwritten. The map keeps no entry for a write that puts one back, so that is free.
	displaced *displaced
}

type displaced struct {
	slots blockmap.Slots
	refs  []displacedRef
}

type displacedRef struct {
	ref  block.Ref
	slot int
}

// NewLedger returns a Ledger that keeps to a budget of memory at each checkpoint.
func NewLedger(bytes int64) *Ledger {
	return &Ledger{maxPages: int(bytes / ledgerPageBytes), books: map[snapshot.Line]*book{}}
}

// LedgerLookup is a page that has to be read from the block map. That needs no lock.
type LedgerLookup struct {
	horizon *catalog.Horizon
	number  blockmap.Page
	round   uint64
	private blockmap.Slots
	done    bool
}

// Read reads the page. If that fails k can still be used, but the charge may go wrong.
func (k *LedgerLookup) Read(m *blockmap.Map) (err error) {
	k.private, err = m.Unshared(k.horizon.Scope, k.number)
	k.done = true
	return err
}

// Page returns a page of the head that has a horizon. If the page is not known, and k does
// not have it either, it makes k the LedgerLookup for it and reports false.
func (l *Ledger) Page(h *catalog.Horizon, number blockmap.Page, k *LedgerLookup) (_ *LedgerPage, ok bool) {
	if h.After == 0 && len(h.Others) == 0 {
		return nil, true
	}
	b := l.books[h.Of[0].Line]
	if b == nil || b.horizon != h {
		b = &book{h, map[blockmap.Page]*LedgerPage{}, h.Bare}
		l.books[h.Of[0].Line], h.Bare = b, false // which holds only until the first write
	}
	p := b.pages[number]
	switch {
	case p != nil:
		return p, true
	case b.complete:
		p = new(LedgerPage)
	case k.done && k.horizon == h && k.number == number && k.round == l.round:
		// A write to the page since k was made would have entered the page.
		p = &LedgerPage{private: k.private}
	default:
		*k = LedgerLookup{horizon: h, number: number, round: l.round}
		return nil, false
	}
	b.pages[number] = p
	return p, true
}

// IsPrivate reports whether the block in a slot is private, given its ref.
func (p *LedgerPage) IsPrivate(slot int, ref block.Ref) bool {
	if p == nil {
		return !ref.IsHole()
	}
	return p.private.Has(slot)
}

// Enter notes that some consecutive slots of p, which held old, now hold refs. It returns
// what that adds to the charge.
func (l *Ledger) Enter(p *LedgerPage, now snapshot.CP, first int, old, refs []block.Ref) (blocks int64) {
	if now != l.now {
		l.advance(now)
	}
	for i, ref := range refs {
		if ref == old[i] {
			continue
		}
		slot := first + i
		was, is := p.IsPrivate(slot, old[i]), !ref.IsHole()
		if p != nil {
			if !was && !old[i].IsHole() {
				l.displace(p, slot, old[i])
			} else if p.displaced.has(slot, ref) {
				is = false
			}
			p.private.Put(slot, is)
		}
		if is && !was {
			blocks++
		} else if was && !is {
			blocks--
		}
	}
	return blocks
}

func (l *Ledger) displace(p *LedgerPage, slot int, ref block.Ref) {
	if p.displaced == nil {
		p.displaced, l.displacing = new(displaced), append(l.displacing, p)
	}
	if d := p.displaced; !d.slots.Has(slot) {
		d.slots.Put(slot, true)
		d.refs = append(d.refs, displacedRef{ref, slot})
	}
}

func (d *displaced) has(slot int, ref block.Ref) bool {
	return d != nil && d.slots.Has(slot) && slices.Contains(d.refs, displacedRef{ref, slot})
}

func (l *Ledger) advance(now snapshot.CP) {
	for _, p := range l.displacing {
		p.displaced = nil
	}
	l.displacing, l.now = nil, now
}

// Trim drops the books of heads that are gone, and the largest ones while the Ledger is over
// its budget. A consistency point must just have ended.
func (l *Ledger) Trim(tree *snapshot.Tree) {
	l.advance(tree.Now())
	l.round++
	total := 0
	for line, b := range l.books {
		if tree.Exists(snapshot.Version{Line: line, CP: snapshot.Head}) {
			total += len(b.pages)
		} else {
			delete(l.books, line)
		}
	}
	for total > l.maxPages {
		largest := slices.MaxFunc(slices.Collect(maps.Keys(l.books)), func(a, b snapshot.Line) int {
			return cmp.Or(cmp.Compare(len(l.books[a].pages), len(l.books[b].pages)), cmp.Compare(a, b))
		})
		total -= len(l.books[largest].pages)
		delete(l.books, largest)
	}
}
