package mover

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// errHostFull reports that a sparse device has room, but the file system under it does not.
var errHostFull = errors.New("the file system under a device file is full; free space there, and repeat")

// hostHeadroom is what moves leave of a host's free space, so that their checkpoints can
// begin a segment for each copy of the metadata.
func (m *Mover) hostHeadroom() int64 {
	return int64(m.env.Members.Layout().Copies+1) * m.env.Segments.SegmentBytes()
}

// hostIsShort reports whether survivors of that many bytes could take over half of
// what a host has to spare.
func (m *Mover) hostIsShort(bytes int64) bool {
	free, _ := m.env.Media.HostFreeBytes()
	return (free-m.hostHeadroom())/2 < bytes*allocator.MaxCopies
}

// takeSurvivors takes a segment for each of the first few requests. It fails only if the host has no room for the first.
//
// On a nearly full host it first gives back what earlier moves have freed, reserves each
// survivor's storage at once, and stops at half of the host's free space. The rest is for clients.
func (mv *move) takeSurvivors(requests []allocator.Request) (err error) {
	m := mv.mover
	n := min(len(requests), maxSurvivors)
	var hostFree int64
	if mv.reserved = m.hostIsShort(int64(n) * m.env.Segments.SegmentBytes()); mv.reserved {
		_ = m.discard(mv.job, m.takeFreed(), inStep) // the move may fit all the same
		hostFree, _ = m.env.Media.HostFreeBytes()
	}
	for left := hostFree; len(mv.survivors) < n && left >= hostFree/2; {
		at, ok := m.env.Log.TakeSurvivor(requests[len(mv.survivors)])
		if ok && mv.reserved {
			left, err = mv.reserveOrDrop(at, left)
		}
		if !ok || err != nil {
			break
		}
		mv.survivors = append(mv.survivors, segment.Entered{Segment: at})
	}
	if len(mv.survivors) > 0 {
		return nil // fewer survivors will do
	}
	return err
}

// reserveOrDrop reserves one survivor's storage, unless that takes the host's headroom. A
// segment may have its storage already, so only trying shows what it costs. before and
// after are the host's free bytes.
func (mv *move) reserveOrDrop(at allocator.Address, before int64) (after int64, err error) {
	m := mv.mover
	err = mv.reserve([]segment.Entered{{Segment: at}})
	after, _ = m.env.Media.HostFreeBytes()
	if err == nil && after < min(before, m.hostHeadroom()) {
		err = fmt.Errorf("%w: %w", errHostFull, syscall.ENOSPC)
	}
	if err == nil {
		return after, nil
	}
	if after < before {
		for _, e := range m.env.Segments.Extents(at, m.env.Segments.Get(at)) {
			_ = m.env.Media.Discard(e) // the move fails or ends here either way
		}
	}
	m.env.Log.Drop(at)
	return after, err
}

// reserve sets the host's storage aside for some survivors.
func (mv *move) reserve(survivors []segment.Entered) error {
	err := mv.env.Log.ReserveSurvivors(survivors)
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("%w: %w", errHostFull, err)
	}
	return err
}

// copy is step 2. It fills one survivor for each load, and frees those that stay empty.
func (mv *move) copy() error {
	if mv == nil {
		return nil
	}
	if !mv.reserved {
		if err := mv.reserve(mv.survivors[:len(mv.loads)]); err != nil {
			return err
		}
	}
	var indexMu sync.Mutex
	workers := Workers()
	if mv.to.Serial {
		workers = 1
	}
	// Blocks that are packed again take less room than their loads allow for. Each worker then
	// takes a share of the loads as one, and leaves its last survivors empty instead of all half full.
	share := 1
	if mv.to.Mark&segment.Recompressed != 0 {
		workers = min(workers, runtime.NumCPU())
		share = max(1, (len(mv.loads)+workers-1)/workers)
	}
	if err := mv.mover.each(mv.job, (len(mv.loads)+share-1)/share, workers, func(ctx context.Context, i int) error {
		first, end := i*share, min((i+1)*share, len(mv.loads))
		added, replaced, err := mv.fill(ctx, mv.survivors[first:end], slices.Concat(mv.loads[first:end]...))
		indexMu.Lock()
		defer indexMu.Unlock()
		for i := range added {
			mv.index.Insert(&added[i])
		}
		for i := range replaced {
			mv.index.Delete(&replaced[i])
		}
		return err
	}); err != nil {
		return err
	}
	mv.survivors = slices.DeleteFunc(mv.survivors, func(s segment.Entered) bool {
		if mv.copiedBytes += int64(s.Info.LiveBytes); s.Info.LiveBlocks == 0 {
			mv.env.Log.Drop(s.Segment)
		}
		return s.Info.LiveBlocks == 0
	})
	return nil
}

// fill writes a load to as many of some survivors as it needs. It returns the new copies, and
// the old ones whose segments stay in use.
func (mv *move) fill(ctx context.Context, survivors []segment.Entered, load []*item) (added, replaced []segment.Location, err error) {
	out := filler{mv: mv, left: survivors}
	defer out.close()
	var wanted block.Ref
	search := mv.env.Index.NewSearch(func(l *segment.Location) bool { return l.Address == wanted.Address })
	defer search.Close()
	v := mv.mover.newVerifier(mv.to.Pace)
	defer v.close()
	v.moving, v.routed = true, mv.routed
	added = make([]segment.Location, 0, len(load))
	var scratch [block.ScratchBytes]byte
	err = v.each(ctx, load, mv.sourceOf, func(it *item, s *source, b *verified) error {
		if mv.to.Mark&^s.info.Flags&segment.Recompressed != 0 {
			b.stored = mv.env.Log.Codec.Shrink(scratch[:], b.plain, b.stored)
		}
		location, err := out.add(b, s.info.Flags)
		it.to, wanted = block.Ref{Address: location.Address, Sum: b.sum, Length: location.Length}, it.from
		added = append(added, location)
		if !s.whole && search.Find(&b.fingerprint, &location) {
			replaced = append(replaced, location)
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	return added, replaced, out.finish()
}

// filler fills some survivors, one after another.
type filler struct {
	mv     *move
	left   []segment.Entered // from the one that is being filled
	out    *segment.Survivor // nil until that has a block
	packer Packer
	// A survivor is arranged if some of its blocks were, and recompressed if all were.
	some, all segment.Flags
}

// add appends a block, which comes from a segment with some flags.
func (f *filler) add(b *verified, from segment.Flags) (segment.Location, error) {
	if f.packer.Add(f.mv.env.Segments.SegmentBytes(), uint16(len(b.stored))) {
		if err := f.finish(); err != nil {
			return segment.Location{}, err
		}
		if len(f.left) == 0 {
			return segment.Location{}, errors.New("the blocks of a move take more room than was planned")
		}
		f.out, f.some, f.all = f.mv.env.Log.NewSurvivor(f.left[0].Segment, f.mv.to.Serial), f.mv.to.Mark, segment.Recompressed
	}
	f.some, f.all = f.some|from&segment.Arranged, f.all&from
	return f.out.Add(b.stored, b.fingerprint)
}

// finish completes the survivor that is being filled, if there is one.
func (f *filler) finish() (err error) {
	if f.out == nil {
		return nil
	}
	defer f.close()
	survivor := &f.left[0]
	survivor.Info, err = f.mv.env.Log.Finish(f.out)
	// A block may have died since the plan, so the figures need counting.
	survivor.Info.Flags |= segment.Stale | f.some | f.all
	f.left = f.left[1:]
	return err
}

func (f *filler) close() {
	if f.out != nil {
		f.out.Close()
		f.out = nil
	}
}

// sync ends step 2: it makes the survivors durable, and writes their index entries meanwhile.
// It returns the move, or ends it if that fails.
func (mv *move) sync() (*move, error) {
	if mv == nil || len(mv.survivors) == 0 {
		return mv, nil
	}
	if err := mv.env.Jobs.Together(mv.index.Barrier, mv.env.Media.Sync); err != nil {
		mv.end()
		return nil, err
	}
	return mv, nil
}
