package migrate

import (
	"context"
	"slices"
	"sync"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// copy is step 2. It returns how many bytes it copied.
func (mv *move) copy(ctx context.Context, loads [][]*item, to placement) (bytes int64, err error) {
	if bytes, err = mv.fillAll(ctx, loads, to); err != nil {
		return 0, err
	}
	return bytes, mv.sync()
}

// sync ends step 2: it makes the survivors durable, and writes their index entries meanwhile.
func (mv *move) sync() error { return mv.mover.Jobs.Together(mv.index.Barrier, mv.mover.Media.Sync) }

// fillAll fills one survivor for each load, and frees those that stay empty.
func (mv *move) fillAll(ctx context.Context, loads [][]*item, to placement) (bytes int64, err error) {
	p := mv.mover.Stores
	if err := mv.reserve(mv.survivors[:len(loads)]); err != nil {
		return 0, err
	}
	var indexMu sync.Mutex
	workers := mv.mover.workers
	if to.Serial {
		workers = 1
	}
	if err := mv.mover.each(ctx, len(loads), workers, func(ctx context.Context, i int) error {
		added, replaced, err := mv.fill(ctx, &mv.survivors[i], loads[i], to)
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
		return 0, err
	}
	mv.survivors = slices.DeleteFunc(mv.survivors, func(s segment.Entered) bool {
		if bytes += int64(s.Info.LiveBytes); s.Info.LiveBlocks == 0 {
			p.Log.Drop(s.Segment)
		}
		return s.Info.LiveBlocks == 0
	})
	return bytes, nil
}

// fill writes one survivor. It returns the new copies, and the old ones whose
// segments stay in use.
func (mv *move) fill(ctx context.Context, survivor *segment.Entered, load []*item, to placement) (added, replaced []segment.Location, err error) {
	p := mv.mover.Stores
	out := p.Log.NewSurvivor(survivor.Segment, to.Serial)
	defer out.Close()
	var wanted block.Ref
	search := p.Index.NewSearch(func(l *segment.Location) bool { return l.Address == wanted.Address })
	defer search.Close()
	v := mv.mover.newVerifier(to.Pace)
	defer v.close()
	v.moving = true
	added = make([]segment.Location, 0, len(load))
	var scratch [block.ScratchBytes]byte
	// A survivor is arranged if some of its blocks were, and recompressed if all were.
	some, all := to.Mark, segment.Recompressed
	err = v.each(ctx, load, mv.sourceOf, func(it *item, s *source, b *verified) error {
		some, all = some|s.info.Flags&segment.Arranged, all&s.info.Flags
		if to.Mark&^s.info.Flags&segment.Recompressed != 0 {
			b.stored = p.Log.Codec.Shrink(scratch[:], b.plain, b.stored)
		}
		location, err := out.Add(b.stored, b.fingerprint)
		it.to, wanted = block.Ref{Address: location.Address, Sum: b.sum, Length: location.Length}, it.from
		added = append(added, location)
		if !s.whole && search.Find(&b.fingerprint, &location) {
			replaced = append(replaced, location)
		}
		return err
	})
	if err != nil || len(added) == 0 {
		return nil, nil, err
	}
	// A block may have died since the plan, so the figures need counting.
	survivor.Info, err = p.Log.Finish(out)
	survivor.Info.Flags |= segment.Stale | some | all
	return added, replaced, err
}
