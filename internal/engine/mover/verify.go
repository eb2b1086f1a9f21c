package mover

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// Verdict is what Verify found.
type Verdict struct {
	Blocks               int64
	LiveBytes, GoodBytes int64 // as the segment table has them, and as verified
	Bad                  []allocator.Address
}

// Verify verifies some segments concurrently, as one step of a job, and mends bad copies from good ones.
func (m *Mover) Verify(job *jobs.Job, segments []allocator.Address) (v Verdict, err error) {
	if err := job.BeginStep(); err != nil {
		return v, err
	}
	defer job.EndStep()
	view := m.env.Core.View()
	defer view.Close()
	sources := make([]*source, len(segments))
	if err := m.each(job, len(segments), Workers(), func(ctx context.Context, i int) error {
		sources[i] = m.newSource(segments[i], true)
		return m.verify(ctx, view, sources[i])
	}); err != nil {
		return v, err
	}
	for _, s := range sources {
		v.Blocks, v.LiveBytes = v.Blocks+int64(len(s.items)), v.LiveBytes+int64(s.info.LiveBytes)
		for _, it := range s.items {
			if v.GoodBytes += int64(it.to.Length); it.to.IsHole() {
				v.Bad = append(v.Bad, it.from.Address)
			}
		}
	}
	return v, nil
}

// verify reads every copy of a segment's live blocks. It adds those that fail to the
// list of bad blocks, and takes those that pass off it. It sets item.to for each good block.
func (m *Mover) verify(ctx context.Context, view *backlog.View, s *source) error {
	if s.info.State < segment.Head {
		return nil // it has been freed
	}
	if err := s.list(view.WithContext(ctx)); err != nil {
		return err
	}
	v := m.newVerifier(nil)
	defer v.close()
	if m.env.Log.Readable(s.extent.Start) > 1 {
		m.env.Log.MendSummary(s.extent.Start)
	}
	if err := v.eachCopy(ctx, s, inOrder(s), func(it *item, _ *source, b *verified) error {
		it.to = block.Ref{Address: it.from.Address, Sum: b.sum, Length: it.from.Length}
		if m.env.Bad.Forget(allocator.Span(it.to.Address, 1)) {
			m.env.Accounts.Changed(1)
		}
		return nil
	}); err != nil {
		return err
	}
	return m.updateFlags(ctx, v, s)
}

// updateFlags sets or clears a verified segment's Closed and Unreadable flags. A write may be
// deduplicated onto any block of a segment that is not Closed, so its dead blocks have to be good too.
func (m *Mover) updateFlags(ctx context.Context, v *verifier, s *source) error {
	flags := s.info.Flags
	if s.emptied() {
		flags &^= segment.Unreadable
	}
	if closedForGood := segment.Closed | segment.Vacated; flags&closedForGood != closedForGood {
		if err := v.verifyDeadBlocks(ctx, s); errors.Is(err, errDeadBlockBad) {
			flags |= segment.Closed
		} else if err != nil {
			return err
		} else if s.emptied() {
			flags &^= segment.Closed
		}
	}
	const decided = segment.Closed | segment.Unreadable
	if flags != s.info.Flags {
		m.env.Segments.Update(s.extent.Start, func(i *segment.Info) { i.Flags = i.Flags&^decided | flags&decided })
		m.env.Accounts.Changed(1)
	}
	return nil
}

// verifyDeadBlocks verifies the blocks that a segment's summary lists, other than the live
// ones, and mends their bad copies. It returns errDeadBlockBad for one with no good copy.
func (v *verifier) verifyDeadBlocks(ctx context.Context, s *source) error {
	v.fingerprint(s, 0) // loads the summary
	var dead []*item
	for _, l := range v.summary {
		if s.find(l.Address) == nil && l.Fingerprint != (block.Fingerprint{}) && !v.env.Bad.Has(l.Address) {
			dead = append(dead, &item{from: block.Ref{Address: l.Address, Length: l.Length}})
		}
	}
	v.dead = true
	return v.eachCopy(ctx, s, dead, func(*item, *source, *verified) error { return nil })
}

// These end a verification early, once its answer is known.
var errShrinks, errDeadBlockBad = errors.New("a block shrinks"), errors.New("a dead block is bad")

const (
	// batchBlocks is how many blocks are hashed together. Pacing and cancelling happen between batches.
	batchBlocks = block.BatchBlocks
	// pacedBlocks is how many are read together, and hashed, while clients are active.
	pacedBlocks = 32
	// movedBlocks is how many a move reads together. With gaps they fit in a huge page.
	movedBlocks = 448
	// aheadBlocks is how far the kernel is asked to read ahead when blocks are only verified.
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
	env     *Env
	pace    func()
	copy    segment.Copy
	moving  bool    // the blocks will not be read from these places again
	routed  bool    // see move
	dead    bool    // the blocks have no owner, so a bad one ends the work and is not listed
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
	v.env, v.pace, v.copy, v.moving, v.dead = m.env, pace, segment.Preferred, false, false
	return v
}

func (v *verifier) close() {
	v.env, v.pace, v.of, v.summary, v.routed = nil, nil, nil, nil, false
	v.gather.Release()
	verifiers.Put(v)
}

func (v *verifier) refsOf(items []*item) []block.Ref {
	for i, it := range items {
		v.refs[i] = it.from
	}
	return v.refs[:len(items)]
}

// each calls visit for every item that passes verification, and lists the others as bad.
func (v *verifier) each(ctx context.Context, items []*item, sourceOf func(allocator.Address) *source, visit visitor) error {
	step := batchBlocks
	// A slow device would pay a seek for each small read.
	if v.pace != nil && v.env.Jobs.Busy() && len(items) > 0 && !v.env.Log.Seeks(items[0].from.Address) {
		step = pacedBlocks
	} else if v.moving {
		step = movedBlocks
	}
	for ahead := 0; len(items) > 0; {
		if ahead <= aheadBlocks/2 && step == batchBlocks {
			next := items[ahead:min(len(items), ahead+aheadBlocks)]
			v.env.Log.PrefetchAll(&v.gather, v.refsOf(next), v.copy)
			ahead += len(next)
		}
		n := min(len(items), step)
		v.env.Log.Gather(&v.gather, v.refsOf(items[:n]), segment.Fetch{Copy: v.copy, Once: v.moving})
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

// visitor is given a block that has passed verification, and the segment that it is from.
type visitor func(*item, *source, *verified) error

// eachOfBatch verifies and visits one batch that has been read. stored is nil for a block whose read failed.
func (v *verifier) eachOfBatch(batch []*item, stored [][]byte, sourceOf func(allocator.Address) *source, visit visitor) error {
	v.batch.Load(v.env.Log.Codec, stored)
	for i, it := range batch {
		s := sourceOf(it.from.Address)
		v.block = verified{stored: stored[i], plain: v.batch.Plain[i], fingerprint: v.batch.Fingerprints[i]}
		err := v.prove(it, s, &v.block)
		if errors.Is(err, device.ErrUnreachable) {
			return err
		} else if err != nil && v.dead {
			return errDeadBlockBad
		} else if err != nil {
			v.env.Bad.Add(it.from.Address, err)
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
	b.stored, err = v.env.Log.Recover(b.plain, it.from.Address, it.from.Length, func(plain []byte) error {
		b.fingerprint = v.hasher.Fingerprint(plain)
		return v.check(it, s, b)
	})
	return err
}

// check proves a block by the fingerprint in its summary or, failing that, by
// the checksum in the block map.
func (v *verifier) check(it *item, s *source, b *verified) error {
	b.sum = v.env.Log.Codec.Sum(b.plain, &b.fingerprint)
	want := it.from.Sum
	if s.whole {
		if fingerprint := v.fingerprint(s, it.from.Address); fingerprint == b.fingerprint {
			return nil
		} else if fingerprint != (block.Fingerprint{}) {
			return block.ErrFingerprint
		}
		var err error
		if want, err = v.mappedSum(it.from.Address); err != nil {
			return err
		}
	}
	if want != b.sum {
		return v.env.Log.Codec.Check(b.plain, want)
	}
	return nil
}

// fingerprint returns what a block's summary says, or zero.
func (v *verifier) fingerprint(s *source, at allocator.Address) block.Fingerprint {
	if v.routed {
		s.readSummary.Do(func() { s.summary, _ = v.env.Log.Summary(s.extent.Start) })
		return segment.FingerprintAt(s.summary, at)
	}
	if v.of != s {
		v.of = s
		v.summary, _ = v.env.Log.Summary(s.extent.Start) // the map stands in for a damaged page
	}
	return segment.FingerprintAt(v.summary, at)
}

// mappedSum returns the checksum that the block map holds for a block.
func (v *verifier) mappedSum(at allocator.Address) (block.Checksum, error) {
	view, entries := v.env.Core.View(), v.env.MapTable.View()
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

// eachCopy is each for every readable copy of some blocks of one segment.
func (v *verifier) eachCopy(ctx context.Context, s *source, items []*item, visit visitor) (err error) {
	copies := v.env.Log.Readable(s.extent.Start)
	for v.copy = 1; int(v.copy) <= copies && err == nil; v.copy++ {
		err = v.each(ctx, items, func(allocator.Address) *source { return s }, visit)
	}
	return err
}
