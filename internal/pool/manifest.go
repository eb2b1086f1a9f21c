package pool

import (
	"fmt"
	"maps"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/manifest"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// The manifest's root, in uvarints and length-prefixed texts:
//
//	device count, labels | compression | secret | continuity
//	log position: address, sequence, previous checksum, age
//	fences | whether a migration follows, migration | ledger
//	part count; per part: key, pointer
//	block map | Backlog | index
//
// partKey names a part: one of these, or the first address of a chunk of the
// segment table.
type partKey = allocator.Address

const (
	treePart partKey = iota + 1
	catalogPart
	badBlocksPart
	headPart // the summary of the segment that the log is in
)

// storedManifest is the manifest that the last checkpoint wrote.
type storedManifest struct {
	root  []*manifest.Part
	parts map[partKey]*manifest.Part
	// rewrite makes the next checkpoint write every part anew.
	rewrite bool
}

func (s *storedManifest) all() []*manifest.Part {
	all := slices.Clone(s.root)
	for _, key := range slices.Sorted(maps.Keys(s.parts)) {
		all = append(all, s.parts[key])
	}
	return all
}

func putExtents(w *wire.Writer, extents []allocator.Extent) {
	wire.Put(w, len(extents))
	for _, e := range extents {
		wire.Put(w, e.Start, e.End-e.Start)
	}
}

func getExtents(r *wire.Reader) (extents []allocator.Extent) {
	for range r.Count() {
		e := allocator.Span(wire.Get[allocator.Address](r), wire.Get[int64](r))
		if r.Require(e.Start < e.End && e.End <= allocator.Whole(e.Start.Device()).End) {
			extents = append(extents, e)
		}
	}
	return extents
}

// writeParts stores the parts that have changed or lie behind a fence.
func (p *Pool) writeParts(f *frozen) error {
	tree, err := f.tree.MarshalBinary()
	if err != nil {
		return err
	}
	if p.stored.parts == nil {
		p.stored.parts = map[partKey]*manifest.Part{}
	}
	small := map[partKey][]byte{treePart: tree, catalogPart: f.catalog, badBlocksPart: p.bad.Encode(), headPart: f.cut.Summary()}
	for _, key := range append([]partKey{treePart, catalogPart, badBlocksPart, headPart}, p.segments.Chunks()...) {
		old := p.stored.parts[key]
		stays := !p.stored.rewrite && (old == nil || !old.Blob.Touches(p.layout.fences))
		data, isSmall := small[key]
		if !isSmall {
			if stays && !p.segments.Changed(key) {
				continue
			}
			data = p.segments.EncodeChunk(key)
		}
		if stays && old.Holds(data) {
			continue
		}
		old.Release()
		delete(p.stored.parts, key)
		if len(data) > 0 {
			part, err := manifest.Write(p.blobs, data)
			if err != nil {
				return err
			}
			p.stored.parts[key] = part
		}
	}
	p.stored.rewrite = false
	return nil
}

// writeRoot returns a pointer to the new manifest, and the mark of the
// deferred extents that it no longer needs.
func (p *Pool) writeRoot(f *frozen) (root []byte, unneeded allocator.Mark, err error) {
	for _, part := range p.stored.root {
		part.Release()
	}
	// Runs that a merge gives up from here on may be in this manifest.
	unneeded = p.space.Mark()

	var w wire.Writer
	wire.Put(&w, len(p.layout.members))
	for _, m := range p.layout.members {
		m.Encode(&w)
	}
	w.Text(string(p.compression))
	wire.Put(&w, p.secret, p.continuity, uint64(f.cut.Address), f.cut.Sequence, f.cut.Previous, uint64(f.cut.Age))
	putExtents(&w, p.layout.fences)
	if w.Bool(p.layout.migration != nil); p.layout.migration != nil {
		p.layout.migration.encode(&w)
	}
	f.ledger.encode(&w)
	wire.Put(&w, len(p.stored.parts))
	for _, key := range slices.Sorted(maps.Keys(p.stored.parts)) {
		wire.Put(&w, key)
		p.stored.parts[key].Encode(&w)
	}
	for _, table := range p.tables() {
		view := table.View()
		view.Encode(&w)
		view.Release()
	}
	root, p.stored.root, err = manifest.WriteRoot(p.blobs, w.Data, label.MaxRootBytes)
	return root, unneeded, err
}

// readManifestRoot reads as far as the list of devices.
func (p *Pool) readManifestRoot(pointer []byte) (rest *wire.Reader, labels []label.Label, err error) {
	var data []byte
	if data, p.stored.root, err = manifest.ReadRoot(p.blobs, pointer); err != nil {
		return nil, nil, err
	}
	return p.decodeLabels(data)
}

func (p *Pool) decodeLabels(root []byte) (rest *wire.Reader, labels []label.Label, err error) {
	r := p.format.NewReader(root)
	for i := range r.Count() {
		l := label.Decode(r)
		if !r.Require(l.SegmentBytes == p.segments.SegmentBytes() && (i == 0 || l.ID > labels[i-1].ID)) {
			break
		}
		labels = append(labels, l)
	}
	r.Require(len(labels) > 0)
	return r, labels, r.Err()
}

// readManifest reads the rest, takes from the allocator all that it lists, and
// returns the log as it then was.
func (p *Pool) readManifest(r *wire.Reader) (*segment.Log, error) {
	p.compression, p.secret = block.Compression(r.Text()), wire.Get[uint64](r)
	if r.Format >= wire.Format2 {
		p.continuity = wire.Get[uint64](r)
	}
	position := segment.Position{
		Address: wire.Get[allocator.Address](r), Sequence: wire.Get[uint64](r), Previous: wire.Get[uint64](r), Age: wire.Get[segment.Age](r),
	}
	p.layout.fences = getExtents(r)
	if r.Bool() {
		p.layout.migration = decodeMigration(r)
	}
	p.ledger.decode(r)
	p.stored.parts = map[partKey]*manifest.Part{}
	for range r.Count() {
		key := wire.Get[partKey](r)
		if part := manifest.Decode(p.blobs, r); r.Err() == nil {
			p.stored.parts[key] = part
		}
	}
	for _, table := range p.tables() {
		if err := table.Decode(r); err != nil {
			return nil, fmt.Errorf("reading the manifest: %w", err)
		}
	}
	if err := p.blobs.ClaimAll(); err != nil {
		return nil, err
	}
	summary, err := p.readParts()
	if err != nil {
		return nil, fmt.Errorf("reading the manifest: %w", err)
	}
	for at := range p.segments.All() {
		if err := p.space.ClaimSegments(p.segments.Extent(at)); err != nil {
			return nil, fmt.Errorf("the manifest is %w: %w", ErrDamaged, err)
		}
	}
	p.space.SetFences(p.layout.fences)
	inHead := p.options.Degraded || p.segments.Get(position.Address).State == segment.Head
	if !p.compression.Valid() || !inHead || position.Address%allocator.PageBytes != 0 {
		return nil, fmt.Errorf("the manifest is %w", ErrDamaged)
	}
	return segment.Resume(p.logEnv(), position, summary)
}

// readParts returns the head's summary, and decodes the others.
func (p *Pool) readParts() (summary []byte, err error) {
	tree := snapshot.NewTree()
	for _, key := range slices.Sorted(maps.Keys(p.stored.parts)) {
		data, err := p.stored.parts[key].Read()
		switch {
		case err != nil && p.options.Degraded && key > catalogPart:
			continue // reads need none of these
		case err != nil:
		case key == treePart:
			err = tree.UnmarshalBinary(data)
		case key == catalogPart:
			p.catalog, err = catalog.Decode(p.format.NewReader(data), tree)
		case key == badBlocksPart:
			err = p.bad.Decode(data)
		case key == headPart:
			summary = data
		default:
			err = p.segments.DecodeChunk(key, p.format.NewReader(data))
		}
		if err != nil {
			return nil, err
		}
	}
	return summary, nil
}
