package check

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// The two tables are in different orders, and sorting one would take memory or
// space in proportion. So each record is hashed into one of many buckets, where
// the map's records add and the Backlog's subtract. Only if a bucket does not
// come to zero is there a second pass, to name the records in it.
const (
	buckets = 1 << 16
	// maxSuspects bounds the records that the second pass holds.
	maxSuspects = 1 << 17
)

// References is the state of one checkpoint.
type References struct {
	Map     *lsm.View
	Backlog *backlog.View
	Tree    *snapshot.Tree
	// HoldsData reports whether a range lies in a data segment.
	HoldsData func(allocator.Extent) bool
}

// canonical replaces a record's end by the last version that it retains, so that records
// which retain the same versions compare equal. The two tables are purged independently,
// so they may differ on when a reference ended.
func (r References) canonical(record backlog.Record) backlog.Record {
	record.To = r.Tree.Latest(record.Line, record.From, record.To)
	return record
}

// transposed yields the records that the Backlog should have, in the map's order.
func transposed(entries *lsm.View, tree *snapshot.Tree) iter.Seq2[backlog.Record, error] {
	return func(yield func(backlog.Record, error) bool) {
		for h, err := range blockmap.Holdings(entries, tree) {
			reference := backlog.Reference{Address: h.Ref.Address, Offset: h.Offset, Line: h.Line, Length: h.Ref.Length}
			if !yield(backlog.Record{Reference: reference, From: h.From, To: h.To}, err) {
				return
			}
		}
	}
}

func hashRecord(r backlog.Record) xxh3.Uint128 {
	var fields [40]byte
	for i, v := range [...]uint64{uint64(r.Address), uint64(r.Offset), uint64(r.Line)<<16 | uint64(r.Length), uint64(r.From), uint64(r.To)} {
		binary.LittleEndian.PutUint64(fields[8*i:], v)
	}
	return xxh3.Hash128(fields[:])
}

// walk calls visit with sign 1 for each record of the map, and -1 for each of
// the Backlog.
func (r References) walk(ctx context.Context, f *Findings, visit func(record backlog.Record, sign int)) error {
	everywhere := allocator.Extent{End: ^allocator.Address(0)}
	for _, side := range []struct {
		records iter.Seq2[backlog.Record, error]
		sign    int
		lost    Kind
	}{{transposed(r.Map, r.Tree), 1, MapLost}, {r.Backlog.Records(everywhere), -1, BacklogLost}} {
		n := 0
		for record, err := range side.records {
			if n++; n%256 == 0 && ctx.Err() != nil {
				return ctx.Err()
			}
			if errors.Is(err, device.ErrUnreachable) {
				return err
			} else if err != nil {
				f.addf(side.lost, "%v", err)
				break
			}
			visit(r.canonical(record), side.sign)
		}
	}
	return nil
}

// Verify compares the map, transposed, with the Backlog, and returns how many
// records the map yields.
func (r References) Verify(ctx context.Context, f *Findings) (records int64, err error) {
	sums := make([]uint64, buckets)
	err = r.walk(ctx, f, func(record backlog.Record, sign int) {
		h := hashRecord(record)
		sums[h.Hi%buckets] += uint64(sign) * h.Lo
		if sign < 0 {
			return
		}
		if records++; !r.HoldsData(allocator.Span(record.Address, int64(record.Length))) {
			f.addf(Dangling, "block %d of line %d points at %v, where no data is", record.Offset, record.Line, record.Address)
		}
	})
	if err != nil || f.Has(MapLost, BacklogLost) || !slices.ContainsFunc(sums, func(sum uint64) bool { return sum != 0 }) {
		return records, err
	}
	// Look at as many bad buckets as fit the bound, and at one at least.
	for i, left := 0, max(1, maxSuspects/(records/buckets+1)); i < buckets; i++ {
		if left == 0 {
			sums[i] = 0
		} else if sums[i] != 0 {
			left--
		}
	}
	balance := map[backlog.Record]int{}
	err = r.walk(ctx, f, func(record backlog.Record, sign int) {
		if sums[hashRecord(record).Hi%buckets] != 0 && (len(balance) < 2*maxSuspects || balance[record] != 0) {
			balance[record] += sign
		}
	})
	for _, record := range slices.SortedFunc(maps.Keys(balance), compareRecords) {
		const where = "block %d of line %d, since consistency point %d, at %v"
		if n := balance[record]; n > 0 {
			f.addf(MissingReference, "the Backlog lacks "+where, record.Offset, record.Line, record.From, record.Address)
		} else if n < 0 {
			f.addf(StrayReference, "the block map lacks "+where, record.Offset, record.Line, record.From, record.Address)
		}
	}
	return records, err
}

func compareRecords(a, b backlog.Record) int {
	return cmp.Or(cmp.Compare(a.Address, b.Address), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Offset, b.Offset), cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To))
}
