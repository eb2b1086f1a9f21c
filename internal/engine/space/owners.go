package space

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

const (
	// maxOpenOwners bounds the owners that wait to be joined with the next block.
	maxOpenOwners = 64 << 10
	// MaxListedOwners bounds the owners that a report lists.
	MaxListedOwners = 10000
)

// Owner says that a range of a volume or snapshot is stored in a range of a device.
type Owner struct {
	Device       string `json:"device"`
	DeviceOffset int64  `json:"device_offset"`
	StoredBytes  int64  `json:"stored_bytes"`
	Volume       string `json:"volume"`
	Snapshot     string `json:"snapshot"` // empty for the volume itself
	Offset       int64  `json:"offset"`
	Length       int64  `json:"length"`
}

// OwnerQuery is the Backlog and the names of one instant.
type OwnerQuery struct {
	view    *backlog.View
	names   map[snapshot.Version][2]string
	devices map[allocator.DeviceID]string
}

// NewOwnerQuery copies the names of the volumes, snapshots and devices. The query owns
// view, and closes it in Close.
func NewOwnerQuery(view *backlog.View, c *catalog.Catalog, l *members.Layout) *OwnerQuery {
	q := &OwnerQuery{view, map[snapshot.Version][2]string{}, map[allocator.DeviceID]string{}}
	for _, m := range l.Members {
		q.devices[m.ID] = m.Name
	}
	for version, image := range c.Images() {
		if q.names[version] = [2]string{image.Volume.Name}; image.IsSnapshot() {
			q.names[version] = [2]string{image.Volume.Name, image.Name}
		}
	}
	return q
}

// Close closes the query's view of the Backlog.
func (q *OwnerQuery) Close() { q.view.Close() }

// stretch is a sequence of blocks that are consecutive both on a device and in the disk,
// and that the same versions of one line see.
type stretch struct {
	backlog.Owner
	end    allocator.Address
	blocks block.Offset
}

// stretchKey says what the block that continues a stretch must look like.
type stretchKey struct {
	line        snapshot.Line
	first, last snapshot.CP
	offset      block.Offset
	at          allocator.Address
}

func keyOf(o *backlog.Owner, blocks block.Offset, at allocator.Address) stretchKey {
	return stretchKey{o.Line, o.Versions[0], o.Versions[len(o.Versions)-1], o.Offset + blocks, at}
}

// stretches joins the owners of the blocks that start in from into stretches. It leaves
// out the blocks that end at or before notBefore.
func (q *OwnerQuery) stretches(ctx context.Context, from allocator.Extent, notBefore allocator.Address) iter.Seq2[*stretch, error] {
	return func(yield func(*stretch, error) bool) {
		var open []*stretch
		byNext := map[stretchKey]*stretch{}
		// finish gives out the stretches that end before an address.
		finish := func(before allocator.Address) bool {
			kept := open[:0]
			for _, s := range open {
				if s.end >= before {
					kept = append(kept, s)
					continue
				}
				if delete(byNext, keyOf(&s.Owner, s.blocks, s.end)); !yield(s, nil) {
					return false
				}
			}
			open = kept
			return true
		}
		var at allocator.Address
		for o, err := range q.view.WithContext(ctx).Owners(from) {
			if err == nil && o.Address != at {
				if at, err = o.Address, ctx.Err(); !finish(at) {
					return
				}
			}
			if err != nil {
				yield(nil, err)
				return
			}
			end, key := at.Add(int64(o.Length)), keyOf(&o, 0, at)
			if end <= notBefore {
				continue
			}
			s := byNext[key]
			if delete(byNext, key); s == nil {
				if len(open) == maxOpenOwners && !finish(^allocator.Address(0)) {
					return
				}
				s = &stretch{Owner: o}
				open = append(open, s)
			}
			s.end, s.blocks = end, s.blocks+1
			byNext[keyOf(&s.Owner, s.blocks, end)] = s
		}
		finish(^allocator.Address(0))
	}
}

// owners yields who uses the blocks that start in from and end after notBefore.
//
// A stretch covers many versions at once, so the work per block does not grow with the
// number of snapshots. But it ends as soon as one of them differs, so the pieces that
// are consecutive for a single version are joined again here.
func (q *OwnerQuery) owners(ctx context.Context, from allocator.Extent, notBefore allocator.Address) iter.Seq2[Owner, error] {
	return func(yield func(Owner, error) bool) {
		var open []Owner
		byNext := map[stretchKey]int{}
		flush := func() bool {
			slices.SortStableFunc(open, func(a, b Owner) int { return cmp.Compare(a.DeviceOffset, b.DeviceOffset) })
			for _, o := range open {
				if !yield(o, nil) {
					return false
				}
			}
			open = open[:0]
			clear(byNext)
			return true
		}
		for s, err := range q.stretches(ctx, from, notBefore) {
			if err != nil {
				yield(Owner{}, err)
				return
			}
			for _, cp := range s.Versions {
				name, exists := q.names[snapshot.Version{Line: s.Line, CP: cp}]
				if !exists {
					continue
				}
				i, joins := byNext[stretchKey{s.Line, cp, cp, s.Offset, s.Address}]
				if !joins {
					if len(open) == maxOpenOwners && !flush() {
						return
					}
					i, open = len(open), append(open, Owner{q.devices[s.Address.Device()], s.Address.Offset(), 0, name[0], name[1], s.Offset.Bytes(), 0})
				}
				open[i].StoredBytes, open[i].Length = open[i].StoredBytes+int64(s.end-s.Address), open[i].Length+s.blocks.Bytes()
				delete(byNext, stretchKey{s.Line, cp, cp, s.Offset, s.Address})
				byNext[stretchKey{s.Line, cp, cp, s.Offset + s.blocks, s.end}] = i
			}
		}
		flush()
	}
}

// Within yields who uses any byte of a range of one device, with adjacent blocks
// joined. wanted, if set, chooses among the segments that have a copy there.
func (q *OwnerQuery) Within(ctx context.Context, e allocator.Extent, table *segment.Table, wanted func(allocator.Address) bool) iter.Seq2[Owner, error] {
	direct := func(e allocator.Extent) iter.Seq2[Owner, error] {
		return q.owners(ctx, allocator.Extent{Start: e.Start.Add(-min(e.Start.Offset(), block.MaxStoredBytes-1)), End: e.End}, e.Start)
	}
	if !table.Mirrored() {
		return direct(e)
	}
	// The Backlog knows a block by the address of its first copy.
	type held struct{ copy, first allocator.Address }
	var segments []held
	for at, info := range table.All() {
		for _, c := range table.Extents(at, info) {
			if c.Overlaps(e) && (wanted == nil || wanted(at)) {
				segments = append(segments, held{c.Start, at})
			}
		}
	}
	slices.SortFunc(segments, func(a, b held) int { return cmp.Compare(a.copy, b.copy) })
	return func(yield func(Owner, error) bool) {
		for _, s := range segments {
			part := table.Extent(s.copy).Clip(e)
			for o, err := range direct(allocator.Span(s.first+(part.Start-s.copy), part.Bytes())) {
				o.Device, o.DeviceOffset = q.devices[s.copy.Device()], o.DeviceOffset-s.first.Offset()+s.copy.Offset()
				if !yield(o, err) || err != nil {
					return
				}
			}
		}
	}
}

// List returns the owners of the blocks that start in some ranges, and whether
// there are more than it lists.
func (q *OwnerQuery) List(ctx context.Context, ranges []allocator.Extent) (owners []Owner, cut bool, err error) {
	owners = []Owner{}
	for _, e := range ranges {
		for o, err := range q.owners(ctx, e, 0) {
			if err != nil || len(owners) == MaxListedOwners {
				return owners, err == nil, err
			}
			owners = append(owners, o)
		}
	}
	return owners, false, nil
}

// OnlySeenBy returns the stored bytes that no version but the given ones sees.
func (q *OwnerQuery) OnlySeenBy(ctx context.Context, versions map[snapshot.Version]bool) (bytes int64, err error) {
	var at allocator.Address
	kept := false
	for o, err := range q.view.WithContext(ctx).Owners(allocator.Extent{End: ^allocator.Address(0)}) {
		if err != nil {
			return 0, err
		}
		if o.Address != at {
			at, kept, bytes = o.Address, false, bytes+int64(o.Length)
		}
		if !kept && slices.ContainsFunc(o.Versions, func(cp snapshot.CP) bool { return !versions[snapshot.Version{Line: o.Line, CP: cp}] }) {
			kept, bytes = true, bytes-int64(o.Length)
		}
	}
	return bytes, nil
}
