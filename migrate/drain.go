package migrate

import (
	"context"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/segment"
)

// Drain empties ranges that are closed to allocation, a batch at a time.
type Drain struct {
	mover *Mover
	left  []allocator.Address
}

// NewDrain lists the sealed segments in some ranges.
func (m *Mover) NewDrain(ranges []allocator.Extent) *Drain {
	d := &Drain{mover: m}
	for at, info := range m.pool.Log.Table.All() {
		if info.State == segment.Sealed && slices.ContainsFunc(ranges, m.pool.Log.Table.Extent(at).Overlaps) {
			d.left = append(d.left, at)
		}
	}
	return d
}

// Done reports whether every segment has had its turn. One with an unreadable
// block is then still there, holding only that.
func (d *Drain) Done() bool { return len(d.left) == 0 }

// Step moves up to about so many live bytes, and returns how many it moved.
// It fails with ENOSPC if not even one segment's blocks have room.
func (d *Drain) Step(ctx context.Context, bytes int64, to Placement) (int64, error) {
	m := d.mover
	defer m.Exclude()()
	n := 0
	for ; n < len(d.left) && bytes > 0; n++ {
		bytes -= int64(m.pool.Log.Table.Get(d.left[n]).LiveBytes)
	}
	done, err := m.relocate(ctx, d.left[:n], to, nil)
	d.left = d.left[done.sources:]
	return done.bytes, err
}

// Refresh moves a sealed segment's live blocks to a new one, which gives them
// a new summary.
func (m *Mover) Refresh(ctx context.Context, at allocator.Address, to Placement) error {
	defer m.Exclude()()
	if m.pool.Log.Table.Get(at).State != segment.Sealed {
		return nil
	}
	_, err := m.relocate(ctx, []allocator.Address{at}, to, nil)
	return err
}
