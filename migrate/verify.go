package migrate

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

const (
	// batchBlocks is the step of hashing, of pacing and of cancelling.
	batchBlocks = block.BatchBlocks
	// pacedBlocks is how many are read together, and hashed, while clients are active.
	pacedBlocks = 32
	// movedBlocks is how many a move reads together. With gaps they fit in a huge page.
	movedBlocks = 448
	// aheadBlocks is how far ahead the kernel is asked to read for other work.
	aheadBlocks = 512
)

// verified is a block that is proved to be what was written.
type verified struct {
	stored, plain []byte
	fingerprint   block.Fingerprint
	sum           block.Checksum
}

// verifier reads blocks for one goroutine.
type verifier struct {
	mover   *Mover
	pace    func()
	copy    segment.Copy
	moving  bool    // the blocks will not be read from these places again
	of      *source // whose summary is loaded
	summary []segment.Location

	block  verified // the one being visited
	hasher block.Hasher
	gather segment.Gather
	refs   [aheadBlocks]block.Ref
	batch  block.Batch
}

var verifiers = sync.Pool{New: func() any { return new(verifier) }}

func (m *Mover) newVerifier(pace func()) *verifier {
	v := verifiers.Get().(*verifier)
	v.mover, v.pace, v.copy, v.moving = m, pace, segment.Preferred, false
	return v
}

func (v *verifier) close() {
	v.mover, v.pace, v.of, v.summary = nil, nil, nil, nil
	v.gather.Release()
	verifiers.Put(v)
}

func (v *verifier) refsOf(items []*item) []block.Ref {
	for i, it := range items {
		v.refs[i] = it.from
	}
	return v.refs[:len(items)]
}

// each calls visit for every item that proves right, and lists the others as bad.
func (v *verifier) each(ctx context.Context, items []*item, sourceOf func(allocator.Address) *source, visit visitor) error {
	m, step := v.mover, batchBlocks
	if v.pace != nil && m.Jobs.Busy() {
		step = pacedBlocks
	} else if v.moving {
		step = movedBlocks
	}
	for ahead := 0; len(items) > 0; {
		if ahead <= aheadBlocks/2 && step == batchBlocks {
			next := items[ahead:min(len(items), ahead+aheadBlocks)]
			m.Log.PrefetchAll(&v.gather, v.refsOf(next), v.copy)
			ahead += len(next)
		}
		n := min(len(items), step)
		m.Log.Gather(&v.gather, v.refsOf(items[:n]), segment.Fetch{Copy: v.copy, Once: v.moving})
		for i := 0; i < n; i += batchBlocks {
			if err := ctx.Err(); err != nil {
				return err
			}
			end := min(n, i+batchBlocks)
			if err := v.eachOfBatch(items[i:end], v.gather.Stored[i:end], sourceOf, visit); err != nil {
				return err
			}
			if v.pace != nil {
				v.pace()
			}
		}
		items, ahead = items[n:], max(0, ahead-n)
	}
	return nil
}

// visitor is given a block that has proved right, and the segment that it is from.
type visitor func(*item, *source, *verified) error

// eachOfBatch is each for one batch that has been read. A block that could not be has no stored bytes.
func (v *verifier) eachOfBatch(batch []*item, stored [][]byte, sourceOf func(allocator.Address) *source, visit visitor) error {
	v.batch.Load(v.mover.Log.Codec, stored)
	for i, it := range batch {
		s := sourceOf(it.from.Address)
		v.block = verified{stored: stored[i], plain: v.batch.Plain[i], fingerprint: v.batch.Fingerprints[i]}
		err := v.prove(it, s, &v.block)
		if errors.Is(err, device.ErrUnreachable) {
			return err
		} else if err != nil {
			v.mover.Bad.Add(it.from.Address, err)
		} else if err := visit(it, s, &v.block); err != nil {
			return err
		}
	}
	return nil
}

// prove checks a block as it was loaded and, if that fails, recovers it.
func (v *verifier) prove(it *item, s *source, b *verified) (err error) {
	if b.plain != nil && v.check(it, s, b) == nil {
		return nil
	}
	b.plain = make([]byte, block.Size)
	b.stored, err = v.mover.Log.Recover(b.plain, it.from.Address, it.from.Length, func(plain []byte) error {
		b.fingerprint = v.hasher.Fingerprint(plain)
		return v.check(it, s, b)
	})
	return err
}

// check proves a block by the fingerprint in its summary or, failing that, by
// the checksum in the block map.
func (v *verifier) check(it *item, s *source, b *verified) error {
	b.sum = block.Sum(b.plain)
	want := it.from.Sum
	if s.whole {
		if fingerprint := v.fingerprint(s, it.from.Address); fingerprint == b.fingerprint {
			return nil
		} else if fingerprint != (block.Fingerprint{}) {
			return block.ErrFingerprint
		}
		var err error
		if want, err = v.mover.mappedSum(it.from.Address); err != nil {
			return err
		}
	}
	if want != b.sum {
		return want.Check(b.plain)
	}
	return nil
}

// fingerprint returns what a block's summary says, or zero.
func (v *verifier) fingerprint(s *source, at allocator.Address) block.Fingerprint {
	if v.of != s {
		v.of = s
		v.summary, _ = v.mover.Log.Summary(s.extent.Start) // the map stands in for a damaged page
	}
	return segment.FingerprintAt(v.summary, at)
}

// mappedSum returns the checksum that the block map holds for a block.
func (m *Mover) mappedSum(at allocator.Address) (block.Checksum, error) {
	view, entries := m.core.View(), m.MapTable.View()
	defer view.Close()
	defer entries.Release()
	for r, err := range view.Records(allocator.Span(at, 1)) {
		if err != nil {
			return 0, err
		}
		if ref, err := blockmap.Lookup(entries, r.Line, r.Offset, r.From); err != nil || ref.Address == at {
			return ref.Sum, err
		}
	}
	return 0, fmt.Errorf("block is %w: neither its summary nor the block map can vouch for it", wire.ErrDamaged)
}
