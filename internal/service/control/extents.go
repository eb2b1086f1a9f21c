package control

import (
	"context"
	"iter"

	"dedupvol/internal/pool"
)

// extents are ascending and disjoint. An error ends them.
type extents = iter.Seq2[pool.Extent, error]

// mapping is Disk.Mapped.
type mapping func(off, length int64) extents

func end(e pool.Extent) int64 { return e.Offset + e.Length }

func between(start, end int64) pool.Extent { return pool.Extent{Offset: start, Length: end - start} }

// only yields e, unless it is empty.
func only(e pool.Extent) extents {
	return func(yield func(pool.Extent, error) bool) {
		if e.Length > 0 {
			yield(e, nil)
		}
	}
}

func concat(parts ...extents) extents {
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

// gaps yields what taken leaves of span, in which it must lie.
func gaps(taken extents, span pool.Extent) extents {
	return func(yield func(pool.Extent, error) bool) {
		next := span.Offset
		for e, err := range taken {
			if err != nil {
				yield(e, err)
				return
			}
			if e.Offset > next && !yield(between(next, e.Offset), nil) {
				return
			}
			next = end(e)
		}
		only(between(next, end(span)))(yield)
	}
}

// overlap yields what lies in both a and b.
func overlap(a, b extents) extents {
	return func(yield func(pool.Extent, error) bool) {
		pull, stop := iter.Pull2(b)
		defer stop()
		var other pool.Extent
		for e, err := range a {
			for off := e.Offset; err == nil && off < end(e); {
				if end(other) <= off {
					var more bool
					if other, err, more = pull(); !more {
						return
					}
					continue
				}
				common := between(max(off, other.Offset), min(end(e), end(other)))
				if common.Length > 0 && !yield(common, nil) {
					return
				}
				off = end(other)
			}
			if err != nil {
				yield(pool.Extent{}, err)
				return
			}
		}
	}
}

// possiblyMapped is mapped for a map that may be damaged. Where that cannot be
// read, which it narrows down to a chunk, it yields everything.
func possiblyMapped(ctx context.Context, mapped mapping, span pool.Extent) extents {
	return func(yield func(pool.Extent, error) bool) {
		rest := pool.Extent{}
		next := span.Offset
		for e, err := range mapped(span.Offset, span.Length) {
			if err != nil {
				rest = between(next, end(span))
				break
			}
			if !yield(e, nil) {
				return
			}
			next = end(e)
		}
		middle := (rest.Offset + rest.Length/2) / blockBytes * blockBytes
		switch {
		case ctx.Err() != nil:
			yield(pool.Extent{}, ctx.Err())
		case rest.Length <= chunkBytes:
			only(rest)(yield)
		default:
			concat(possiblyMapped(ctx, mapped, between(rest.Offset, middle)), possiblyMapped(ctx, mapped, between(middle, end(rest))))(yield)
		}
	}
}

// firstMapped returns the first offset in span that is no hole, or else its end.
// It looks in growing windows, so that the cost is not that of all the data after.
func firstMapped(mapped mapping, span pool.Extent) (int64, error) {
	for off, window := span.Offset, int64(blockBytes); off < end(span); off, window = off+window, window*4 {
		for e, err := range mapped(off, min(window, end(span)-off)) {
			return e.Offset, err
		}
	}
	return end(span), nil
}

// mappedBounds returns the range from the first mapped block of span to the last.
// Span begins at a block.
func mappedBounds(mapped mapping, span pool.Extent) (pool.Extent, error) {
	first, err := firstMapped(mapped, span)
	// The block at last is mapped, and none from limit on is.
	last, limit := first, end(span)
	for err == nil && limit-last > blockBytes {
		middle := last + max(1, (limit-last)/blockBytes/2)*blockBytes
		var found int64
		if found, err = firstMapped(mapped, between(middle, limit)); found < limit {
			last = found
		} else {
			limit = middle
		}
	}
	return between(first, limit), err
}
