package migrate

import (
	"errors"
	"fmt"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

const (
	// readBytes is the most that is read at once, and the step of pacing.
	readBytes = 128 << 10
	// readGapBytes is the longest dead stretch worth reading through.
	readGapBytes = 16 << 10
)

var readBuffers = sync.Pool{New: func() any { return new([readBytes]byte) }}

// verified is a block that is proved to be what was written.
type verified struct {
	stored      []byte
	fingerprint block.Fingerprint
	sum         block.Checksum
}

// verifier reads blocks for one goroutine.
type verifier struct {
	mover   *Mover
	pace    func()
	buffer  *[readBytes]byte
	plain   [block.Size]byte
	hasher  block.Hasher
	of      *source // whose summary is loaded
	summary []segment.Location
}

func (m *Mover) newVerifier(pace func()) *verifier {
	return &verifier{mover: m, pace: pace, buffer: readBuffers.Get().(*[readBytes]byte)}
}

func (v *verifier) close() { readBuffers.Put(v.buffer) }

// each calls visit for every item that proves right, and lists the others as bad.
func (v *verifier) each(items []*item, sourceOf func(allocator.Address) *source, visit func(*item, *source, *verified) error) error {
	p := v.mover.Stores
	var b verified
	for len(items) > 0 {
		start, s, n := items[0].from.Address, sourceOf(items[0].from.Address), 1
		gap := allocator.Address(0)
		if s.info.State == segment.Sealed {
			gap = readGapBytes
		}
		for ; n < len(items); n++ {
			next, end := items[n].from, items[n-1].from.End()
			if next.Address < end || next.Address > end+gap || next.End() > min(start+readBytes, s.extent.End) {
				break
			}
		}
		readErr := p.Log.ReadAt(v.buffer[:items[n-1].from.End()-start], start)
		for _, it := range items[:n] {
			b.stored = v.buffer[it.from.Address-start:][:it.from.Length]
			err := readErr
			if err == nil {
				err = v.check(it, s, &b)
			}
			if err != nil {
				if err = p.Log.ReadAt(b.stored, it.from.Address); err == nil {
					err = v.check(it, s, &b)
				}
			}
			if errors.Is(err, device.ErrUnreachable) {
				return err
			} else if err != nil {
				p.Bad.Add(it.from.Address, err)
			} else if err := visit(it, s, &b); err != nil {
				return err
			}
		}
		if items = items[n:]; v.pace != nil {
			v.pace()
		}
	}
	return nil
}

// check proves a block by the fingerprint in its summary or, failing that, by
// the checksum in the block map.
func (v *verifier) check(it *item, s *source, b *verified) error {
	plain := b.stored
	if len(plain) != block.Size {
		plain = v.plain[:]
		if err := block.Unpack(plain, b.stored); err != nil {
			return err
		}
	}
	b.fingerprint, b.sum = v.hasher.Fingerprint(plain), block.Sum(plain)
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

// verify reads a segment's live blocks and calls good with each that
// proves right. The others are listed as bad, and returned.
func (m *Mover) verify(job *jobs.Job, at allocator.Address, good func(block.Ref)) (bad []allocator.Address, err error) {
	if err := job.BeginStep(); err != nil {
		return nil, err
	}
	defer job.EndStep()
	table := m.Segments
	s := &source{extent: table.Extent(at), info: table.Get(at), whole: true}
	if s.info.State == segment.Free {
		return nil, nil
	}
	view := m.core.View()
	defer view.Close()
	if err := s.list(view); err != nil {
		return nil, err
	}
	v := m.newVerifier(nil)
	defer v.close()
	err = v.each((&move{sources: []*source{s}}).inOrder(), func(allocator.Address) *source { return s }, func(it *item, _ *source, b *verified) error {
		it.to = block.Ref{Address: it.from.Address, Sum: b.sum, Length: it.from.Length}
		if m.Bad.Has(it.to.Address) {
			m.Bad.Forget(allocator.Span(it.to.Address, 1))
		}
		good(it.to)
		return nil
	})
	for _, it := range s.items {
		if it.to.IsHole() {
			bad = append(bad, it.from.Address)
		}
	}
	return bad, err
}
