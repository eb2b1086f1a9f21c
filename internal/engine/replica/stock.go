package replica

import (
	"math"
	"slices"
	"strings"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// maxRecent is how many blocks may arrive between two checkpoints that a stock with a prefix takes.
const maxRecent = 64 << 10

// stock gathers the content of the blocks that the sender has asked about: from this pool where
// it has them, and else from the sender. It keeps a block that it has found in memory until
// its put comes, so nothing that it has claimed to have can vanish meanwhile.
type stock struct {
	pool Pool
	// prefix, if set, hides the blocks that no volume with that prefix uses.
	prefix string
	// recent has the blocks that have arrived since the Backlog was last brought up to date.
	recent map[block.Fingerprint]struct{}

	batches []*batch // oldest first
	// awaited has each block that is on its way, with the other places that need it.
	awaited map[block.Fingerprint][][]byte
	decoded *block.Batch
}

// batch is the blocks of one ask.
type batch struct {
	fingerprints []block.Fingerprint
	plain        *device.HugeBuffer
	lack         bitmap
	// exported has the form in which each lacking block came, while its put is handled.
	exported [][]byte
}

func (b *batch) release()           { b.plain.Release() }
func (b *batch) block(i int) []byte { return b.plain[i*block.Size:][:block.Size] }

// ask takes the body of an ask, and returns which of its blocks must travel.
func (s *stock) ask(body []byte) (bitmap, error) {
	n := len(body) / fingerprintBytes
	if len(body)%fingerprintBytes != 0 || n > askBlocks || len(s.batches) == windowAsks {
		return "", violation("an ask is malformed, or beyond the window")
	}
	b := &batch{fingerprints: make([]block.Fingerprint, n), plain: device.TakeHugeBuffer()}
	for i := range b.fingerprints {
		b.fingerprints[i] = block.Fingerprint(body[i*fingerprintBytes:])
	}
	s.batches = append(s.batches, b)
	found := make([]bool, n)
	if err := s.fetch(b, found); err != nil {
		return "", err
	}
	if s.awaited == nil {
		s.awaited = map[block.Fingerprint][][]byte{}
	}
	b.lack = bitmapOf(n, func(i int) bool {
		others, awaited := s.awaited[b.fingerprints[i]]
		if awaited && !found[i] {
			others = append(others, b.block(i))
		}
		if !found[i] {
			s.awaited[b.fingerprints[i]] = others
		}
		return !found[i] && !awaited
	})
	return b.lack, nil
}

// fetch finds what it can of a batch in this pool.
func (s *stock) fetch(b *batch, found []bool) error {
	c := s.pool.Core
	if s.prefix == "" {
		c.Fetch(b.plain[:], found, b.fingerprints, func(*segment.Entry) bool { return true })
		return nil
	}
	if s.recent == nil || len(s.recent) >= maxRecent {
		if err := c.CatchUp(); err != nil {
			return err
		}
		s.recent = map[block.Fingerprint]struct{}{}
	}
	// A move could put somebody else's block at an address that the view knows as ours.
	for moves := uint64(math.MaxUint64); moves != s.pool.Accounts.History().Moves; {
		moves = s.pool.Accounts.History().Moves
		view := c.View()
		c.Fetch(b.plain[:], found, b.fingerprints, func(e *segment.Entry) bool {
			_, recent := s.recent[e.Fingerprint]
			return recent || s.isOwned(view, e.Address)
		})
		view.Close()
	}
	return nil
}

// isOwned reports whether a volume with the prefix, or one of its snapshots, uses a block.
func (s *stock) isOwned(view *backlog.View, at allocator.Address) (owned bool) {
	for o, err := range view.Owners(allocator.Span(at, 1)) {
		if err != nil {
			return false
		}
		s.pool.Core.WithCatalog(func(k *catalog.Catalog) {
			owned = slices.ContainsFunc(o.Versions, func(cp snapshot.CP) bool {
				image := k.Image(snapshot.Version{Line: o.Line, CP: cp})
				return image != nil && strings.HasPrefix(image.Volume.Name, s.prefix)
			})
		})
		if owned {
			return true
		}
	}
	return false
}

// next removes the oldest batch, which the caller must release.
func (s *stock) next() (*batch, error) {
	if len(s.batches) == 0 {
		return nil, violation("a put came without an ask")
	}
	b := s.batches[0]
	s.batches = s.batches[1:]
	return b, nil
}

// fill takes a batch's lacking blocks from the rest of its put, and proves each by its hash.
func (s *stock) fill(b *batch, body *wire.Reader) error {
	var lacking []int
	var exported [][]byte
	b.exported = make([][]byte, len(b.fingerprints))
	for i := range b.fingerprints {
		if b.lack.has(i) {
			b.exported[i] = body.Bytes()
			body.Require(len(b.exported[i]) > 0 && len(b.exported[i]) <= block.Size)
			lacking, exported = append(lacking, i), append(exported, b.exported[i])
		}
	}
	if body.Require(!body.More()); body.Err() != nil {
		return violation("a put does not match its ask, or lies outside its snapshot")
	}
	if s.decoded == nil {
		s.decoded = new(block.Batch)
	}
	for first := 0; first < len(lacking); first += block.BatchBlocks {
		end := min(len(lacking), first+block.BatchBlocks)
		s.decoded.Load(block.Codec{}, exported[first:end])
		for n, i := range lacking[first:end] {
			fingerprint := b.fingerprints[i]
			if s.decoded.Plain[n] == nil || s.decoded.Fingerprints[n] != fingerprint {
				return violation("a block does not have the fingerprint under which it was offered")
			}
			for _, plain := range append(s.awaited[fingerprint], b.block(i)) {
				copy(plain, s.decoded.Plain[n])
			}
			if delete(s.awaited, fingerprint); s.recent != nil {
				s.recent[fingerprint] = struct{}{}
			}
		}
	}
	return nil
}

// drop forgets all batches.
func (s *stock) drop() {
	for _, b := range s.batches {
		b.release()
	}
	s.batches = nil
	clear(s.awaited)
}
