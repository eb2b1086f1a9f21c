package content

import (
	"context"
	"iter"

	"dedupvol/internal/pool"
)

// Extents are ascending and disjoint. An error ends them.
type Extents = iter.Seq2[pool.Extent, error]

// mapping is Disk.Mapped.
type mapping func(off, length int64) Extents

// End returns the offset just past e.
func End(e pool.Extent) int64 { return e.Offset + e.Length }

// Between returns the extent from start up to end.
func Between(start, end int64) pool.Extent { return pool.Extent{Offset: start, Length: end - start} }

// Only yields e, unless it is empty.
func Only(e pool.Extent) Extents {
	return func(yield func(pool.Extent, error) bool) {
		if e.Length > 0 {
			yield(e, nil)
		}
	}
}

// Concat yields its parts one after another.
func Concat(parts ...Extents) Extents {
	return func(yield func(pool.Extent, error) bool) {
		for _, part := range parts {
			for e, err := range part {
				if !yield(e, err) || err != nil {
					return
				}
			}
		}
	}
}

// Gaps yields the parts of span that are not in taken, which must lie inside span.
func Gaps(taken Extents, span pool.Extent) Extents {
	return func(yield func(pool.Extent, error) bool) {
		next := span.Offset
		for e, err := range taken {
			if err != nil {
				yield(e, err)
				return
			}
			if e.Offset > next && !yield(Between(next, e.Offset), nil) {
				return
			}
			next = End(e)
		}
		Only(Between(next, End(span)))(yield)
	}
}

// Overlap yields what lies in both a and b.
func Overlap(a, b Extents) Extents {
	return func(yield func(pool.Extent, error) bool) {
		pull, stop := iter.Pull2(b)
		defer stop()
		var other pool.Extent
		for e, err := range a {
			for off := e.Offset; err == nil && off < End(e); {
				if End(other) <= off {
					var more bool
					if other, err, more = pull(); !more {
						return
					}
					continue
				}
				common := Between(max(off, other.Offset), min(End(e), End(other)))
				if common.Length > 0 && !yield(common, nil) {
					return
				}
				off = End(other)
			}
			if err != nil {
				yield(pool.Extent{}, err)
				return
			}
		}
	}
}

// Union yields what lies in a or in b, which must both lie inside span.
func Union(a, b Extents, span pool.Extent) Extents {
	return Gaps(Overlap(Gaps(a, span), Gaps(b, span)), span)
}

// possiblyMapped yields the mapped extents of a block map that may be damaged. It narrows
// each unreadable part of the map down to a chunk, and yields that whole chunk.
func possiblyMapped(ctx context.Context, mapped mapping, span pool.Extent) Extents {
	return func(yield func(pool.Extent, error) bool) {
		rest := pool.Extent{}
		next := span.Offset
		for e, err := range mapped(span.Offset, span.Length) {
			if err != nil {
				rest = Between(next, End(span))
				break
			}
			if !yield(e, nil) {
				return
			}
			next = End(e)
		}
		middle := (rest.Offset + rest.Length/2) / blockBytes * blockBytes
		switch {
		case ctx.Err() != nil:
			yield(pool.Extent{}, ctx.Err())
		case rest.Length <= ChunkBytes:
			Only(rest)(yield)
		default:
			Concat(possiblyMapped(ctx, mapped, Between(rest.Offset, middle)), possiblyMapped(ctx, mapped, Between(middle, End(rest))))(yield)
		}
	}
}

// FirstMapped returns the first offset in span that is no hole, or else its end.
// It looks in growing windows, so that the cost is not that of all the data after.
func FirstMapped(mapped mapping, span pool.Extent) (int64, error) {
	for off, window := span.Offset, int64(blockBytes); off < End(span); off, window = off+window, window*4 {
		for e, err := range mapped(off, min(window, End(span)-off)) {
			return e.Offset, err
		}
	}
	return End(span), nil
}

// MappedBounds returns the range from the first mapped block of span to the last.
// Span begins at a block.
func MappedBounds(mapped mapping, span pool.Extent) (pool.Extent, error) {
	first, err := FirstMapped(mapped, span)
	// The block at last is mapped, and none from limit on is.
	last, limit := first, End(span)
	for err == nil && limit-last > blockBytes {
		middle := last + max(1, (limit-last)/blockBytes/2)*blockBytes
		var found int64
		if found, err = FirstMapped(mapped, Between(middle, limit)); found < limit {
			last = found
		} else {
			limit = middle
		}
	}
	return Between(first, limit), err
}

// Spread returns the first and the last block of some extents, and up to limit more
// at even steps between them.
func Spread(ctx context.Context, all Extents, limit int) (offsets []int64, err error) {
	var passed, last int64
	step := int64(blockBytes)
	err = Each(ctx, all, func(e pool.Extent) error {
		for int64(len(offsets))*step < passed+e.Length {
			offsets = append(offsets, e.Offset+int64(len(offsets))*step-passed)
			if len(offsets) > limit {
				for i := 0; i < len(offsets); i += 2 {
					offsets[i/2] = offsets[i]
				}
				offsets, step = offsets[:(len(offsets)+1)/2], step*2
			}
		}
		passed, last = passed+e.Length, End(e)-1
		return nil
	})
	if len(offsets) > 0 {
		offsets = append(offsets, last/blockBytes*blockBytes)
	}
	return offsets, err
}

// Each visits a sequence until an error or the end of ctx.
func Each[T any](ctx context.Context, items iter.Seq2[T, error], visit func(T) error) error {
	for item, err := range items {
		if err == nil {
			err = ctx.Err()
		}
		if err == nil {
			err = visit(item)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
