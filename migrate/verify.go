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
	// batchBlocks is how many blocks are read and hashed together. It is also
	// the step of pacing and of cancelling.
	batchBlocks = 64
	// pacedBlocks takes its place while clients are active.
	pacedBlocks = 32
	// aheadBlocks is how far ahead of those the kernel is asked to read.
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
	of      *source // whose summary is loaded
	summary []segment.Location

	hasher       block.Hasher
	gather       segment.Gather
	refs         [aheadBlocks]block.Ref
	plains       [batchBlocks][]byte
	fingerprints [batchBlocks]block.Fingerprint
	unpacked     [batchBlocks][block.Size]byte
	reread       [block.Size]byte
}

var verifiers = sync.Pool{New: func() any { return new(verifier) }}

func (m *Mover) newVerifier(pace func()) *verifier {
	v := verifiers.Get().(*verifier)
	v.mover, v.pace, v.copy = m, pace, segment.Preferred
	return v
}

func (v *verifier) close() {
	v.mover, v.pace, v.of, v.summary = nil, nil, nil, nil
	verifiers.Put(v)
}

func (v *verifier) refsOf(items []*item) []block.Ref {
	for i, it := range items {
		v.refs[i] = it.from
	}
	return v.refs[:len(items)]
}

// each calls visit for every item that proves right, and lists the others as bad.
func (v *verifier) each(ctx context.Context, items []*item, sourceOf func(allocator.Address) *source, visit func(*item, *source, *verified) error) error {
	m, step := v.mover, batchBlocks
	if v.pace != nil && m.Jobs.Busy() {
		step = pacedBlocks
	}
	for ahead := 0; len(items) > 0; {
		if err := ctx.Err(); err != nil {
			return err
		}
		if ahead <= aheadBlocks/2 && step == batchBlocks {
			next := items[ahead:min(len(items), ahead+aheadBlocks)]
			m.Log.PrefetchAll(&v.gather, v.refsOf(next), v.copy)
			ahead += len(next)
		}
		batch := items[:min(len(items), step)]
		v.load(batch)
		for i, it := range batch {
			s := sourceOf(it.from.Address)
			b := verified{stored: v.gather.Stored[i], plain: v.plains[i], fingerprint: v.fingerprints[i]}
			err := v.prove(it, s, &b)
			if errors.Is(err, device.ErrUnreachable) {
				return err
			} else if err != nil {
				m.Bad.Add(it.from.Address, err)
			} else if err := visit(it, s, &b); err != nil {
				return err
			}
		}
		if items, ahead = items[len(batch):], max(0, ahead-len(batch)); v.pace != nil {
			v.pace()
		}
	}
	return nil
}

// load reads, unpacks and hashes a batch. What fails is left without stored bytes.
func (v *verifier) load(batch []*item) {
	v.mover.Log.Gather(&v.gather, v.refsOf(batch), segment.Fetch{Copy: v.copy})
	for i, stored := range v.gather.Stored {
		if v.plains[i] = stored; len(stored) != block.Size {
			if v.plains[i] = v.unpacked[i][:]; stored == nil || block.Unpack(v.plains[i], stored) != nil {
				v.gather.Stored[i] = nil
			}
		}
	}
	v.hasher.Fingerprints(v.fingerprints[:len(batch)], v.plains[:len(batch)])
}

// prove checks a block as it was loaded and, if that fails, recovers it.
func (v *verifier) prove(it *item, s *source, b *verified) error {
	if b.stored != nil && v.check(it, s, b) == nil {
		return nil
	}
	b.stored, b.plain = v.reread[:it.from.Length], make([]byte, block.Size)
	return v.mover.Log.Recover(b.stored, it.from.Address, func() error {
		if err := block.Unpack(b.plain, b.stored); err != nil {
			return err
		}
		b.fingerprint = v.hasher.Fingerprint(b.plain)
		return v.check(it, s, b)
	})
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
			return fmt.Errorf("block is %w: wrong BLAKE3 hash", wire.ErrDamaged)
		}
		var err error
		if want, err = v.mover.mappedSum(it.from.Address); err != nil {
			return err
		}
	}
	if want != b.sum {
		return fmt.Errorf("block is %w: wrong checksum", wire.ErrDamaged)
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
