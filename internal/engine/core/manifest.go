package core

import (
	"fmt"
	"maps"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/manifest"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// The manifest's root, in uvarints and length-prefixed texts:
//
//	devices | compression | secret | continuity | tail id | no automatic defragmentation (these three not in format 1)
//	log position: address, sequence, previous checksum, age
//	fences | whether a migration follows, migration | history
//	part count; per part: key, pointer
//	block map | Backlog | index
//	the settings' tagged fields | those of the devices' health
//
// partKey names a part: one of these, or the first address of a chunk of the
// segment table. A key below the first device's addresses that is none of these is a later
// build's, and its part is carried along.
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
	// foreign has the content of the parts that this build does not know.
	foreign map[partKey][]byte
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

// catalogBytes returns the size of one copy of the tree and the catalog.
func (s *storedManifest) catalogBytes() (bytes int64) {
	for _, key := range []partKey{treePart, catalogPart} {
		if part := s.parts[key]; part != nil {
			bytes += part.Blob.Size()
		}
	}
	return bytes
}

// writeParts stores the parts that have changed or lie behind a fence.
func (c *Core) writeParts(f *frozen) error {
	tree, err := f.tree.MarshalBinary()
	if err != nil {
		return err
	}
	if c.stored.parts == nil {
		c.stored.parts = map[partKey]*manifest.Part{}
	}
	fences := c.Space.Fences()
	small := map[partKey][]byte{treePart: tree, catalogPart: f.catalog, badBlocksPart: c.Bad.Encode(), headPart: f.cut.Summary()}
	maps.Copy(small, c.stored.foreign)
	for _, key := range append(slices.Sorted(maps.Keys(small)), c.Segments.Chunks()...) {
		old := c.stored.parts[key]
		stays := !c.stored.rewrite && (old == nil || !old.Blob.Touches(fences))
		data, isSmall := small[key]
		if !isSmall {
			if stays && !c.Segments.Changed(key) {
				continue
			}
			data = c.Segments.EncodeChunk(key)
		}
		if stays && old.Holds(data) {
			continue
		}
		old.Release()
		delete(c.stored.parts, key)
		if len(data) > 0 {
			part, err := manifest.Write(c.Blobs, data)
			if err != nil {
				return err
			}
			c.stored.parts[key] = part
		}
	}
	c.stored.rewrite = false
	return nil
}

// writeRoot returns a pointer to the new manifest, and the mark of the
// deferred extents that it no longer needs.
func (c *Core) writeRoot(f *frozen) (root []byte, unneeded allocator.Mark, err error) {
	for _, part := range c.stored.root {
		part.Release()
	}
	// Runs that a merge gives up from here on may be in this manifest.
	unneeded = c.Space.Mark()

	var w wire.Writer
	c.Members.Layout().EncodeDevices(&w)
	w.Text(string(f.settings.Compression))
	wire.Put(&w, c.secret, c.continuity, uint64(c.tailID))
	w.Bool(f.settings.NoAutoDefrag)
	wire.Put(&w, uint64(f.cut.Address), f.cut.Sequence, f.cut.Previous, uint64(f.cut.Age))
	c.Members.Layout().EncodeClosed(&w)
	f.history.Encode(&w)
	wire.Put(&w, len(c.stored.parts))
	for _, key := range slices.Sorted(maps.Keys(c.stored.parts)) {
		wire.Put(&w, key)
		c.stored.parts[key].Encode(&w)
	}
	for _, table := range c.Tables() {
		view := table.View()
		view.Encode(&w)
		view.Release()
	}
	w.Fields(f.settings.fields)
	c.Members.EncodeHealth(&w)
	root, c.stored.root, err = manifest.WriteRoot(c.Blobs, w.Data, label.MaxRootBytes)
	return root, unneeded, err
}

// readManifestRoot reads as far as the list of devices.
func (c *Core) readManifestRoot(pointer []byte) (rest *wire.Reader, layout *members.Layout, err error) {
	var data []byte
	if data, c.stored.root, err = manifest.ReadRoot(c.Blobs, pointer); err != nil {
		return nil, nil, err
	}
	rest = c.format.NewReader(data)
	layout, err = members.DecodeDevices(rest, c.Segments.SegmentBytes())
	return rest, layout, err
}

// readManifest reads the rest, takes from the allocator all that it lists, and
// returns the log as it then was.
func (c *Core) readManifest(r *wire.Reader) (*segment.Log, error) {
	settings := Settings{Compression: block.Compression(r.Text())}
	c.settings.Store(&settings)
	c.secret = wire.Get[uint64](r)
	if r.Format >= wire.Format2 {
		c.continuity, c.tailID = wire.Get[uint64](r), wire.Get[segment.TailID](r)
		settings.NoAutoDefrag = r.Bool()
	}
	position := segment.Position{
		Address: wire.Get[allocator.Address](r), Sequence: wire.Get[uint64](r), Previous: wire.Get[uint64](r), Age: wire.Get[segment.Age](r),
	}
	layout := c.Members.Layout().Copy()
	layout.DecodeClosed(r)
	c.Members.Publish(layout)
	deletionPending := c.Accounts.DecodeHistory(r)
	c.stored.parts, c.stored.foreign = map[partKey]*manifest.Part{}, map[partKey][]byte{}
	for range r.Count() {
		key := wire.Get[partKey](r)
		if part := manifest.Decode(c.Blobs, r); r.Err() == nil {
			c.stored.parts[key] = part
		}
	}
	for _, table := range c.Tables() {
		if err := table.Decode(r); err != nil {
			return nil, fmt.Errorf("reading the manifest: %w", err)
		}
	}
	r.Fields(settings.fields)
	c.Members.DecodeHealth(r)
	if err := c.Blobs.ClaimAll(); err != nil {
		return nil, err
	}
	summary, err := c.readParts()
	if err != nil {
		return nil, fmt.Errorf("reading the manifest: %w", err)
	}
	for at, info := range c.Segments.All() {
		if err := c.logEnv().Claim(at, info); err != nil {
			return nil, fmt.Errorf("the manifest is %w: %w", wire.ErrDamaged, err)
		}
	}
	if deletionPending {
		c.Accounts.MarkAllStale()
	}
	c.Space.SetFences(c.Members.Layout().Fences)
	inHead := c.options.Degraded || c.Segments.Get(position.Address).State == segment.Head
	if r.Err() != nil || settings.check() != nil || !inHead || position.Address%allocator.PageBytes != 0 {
		return nil, fmt.Errorf("the manifest is %w", wire.ErrDamaged)
	}
	return segment.Resume(c.logEnv(), position, summary)
}

// readParts returns the head's summary, and decodes the others.
func (c *Core) readParts() (summary []byte, err error) {
	tree := snapshot.NewTree()
	for _, key := range slices.Sorted(maps.Keys(c.stored.parts)) {
		data, err := c.stored.parts[key].Read()
		switch {
		case err != nil && c.options.Degraded && key > catalogPart:
			continue // reads need none of these
		case err != nil:
		case key == treePart:
			err = tree.UnmarshalBinary(data)
		case key == catalogPart:
			c.catalog, err = catalog.Decode(c.format.NewReader(data), tree)
		case key == badBlocksPart:
			err = c.Bad.Decode(data)
		case key == headPart:
			summary = data
		case key.Device() == 0:
			c.stored.foreign[key] = data
		default:
			err = c.Segments.DecodeChunk(key, c.format.NewReader(data))
		}
		if err != nil {
			return nil, err
		}
	}
	return summary, nil
}
