package stores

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
// partKey names a part: one of these, a delta of the segment table, or the first address of
// one of its chunks. A key below the first device's addresses that is none of these is a later
// build's, and its part is carried along.
type partKey = allocator.Address

const (
	treePart partKey = iota + 1
	catalogPart
	badBlocksPart
	headPart // the summary of the segment that the log is in
	rulesPart
	commandsPart
)

// storedManifest is the manifest that the last checkpoint wrote.
type storedManifest struct {
	root  []*manifest.Part
	parts map[partKey]*manifest.Part
	// foreign has the content of the parts that this build does not know.
	foreign map[partKey][]byte
	// lagging has the chunks of the segment table that need deltas, each with the oldest of those.
	lagging map[partKey]partKey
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

// catalogBytes returns the size of one copy of the tree, the catalog, the access rules and the history of commands.
func (s *storedManifest) catalogBytes() (bytes int64) {
	for _, key := range []partKey{treePart, catalogPart, rulesPart, commandsPart} {
		if part := s.parts[key]; part != nil {
			bytes += part.Blob.Size()
		}
	}
	return bytes
}

// writeParts stores the parts that have changed or lie behind a fence.
func (s *Stores) writeParts(k *Checkpoint) error {
	tree, err := k.Tree.MarshalBinary()
	if err != nil {
		return err
	}
	if s.stored.parts == nil {
		s.stored.parts = map[partKey]*manifest.Part{}
	}
	fences := s.Space.Fences()
	small := map[partKey][]byte{treePart: tree, catalogPart: k.Catalog, badBlocksPart: s.Bad.Encode(), headPart: k.Cut.Summary()}
	small[rulesPart], small[commandsPart] = k.Settings.Access.EncodeRules(), s.Commands.Encode()
	maps.Copy(small, s.stored.foreign)
	for _, key := range slices.Sorted(maps.Keys(small)) {
		if old := s.stored.parts[key]; s.stored.rewrite || !old.Holds(small[key]) || old.Blob.Touches(fences) {
			if err := s.replacePart(key, small[key]); err != nil {
				return err
			}
		}
	}
	if err := s.writeSegments(fences); err != nil {
		return err
	}
	if s.stored.rewrite = false; len(s.stored.lagging) > 0 {
		k.Features = append(k.Features, wire.SegmentDeltas)
	}
	return nil
}

// replacePart gives a part new content. One that is empty is left out.
func (s *Stores) replacePart(key partKey, data []byte) error {
	s.stored.parts[key].Release()
	delete(s.stored.parts, key)
	if len(data) == 0 {
		return nil
	}
	part, err := manifest.Write(s.Blobs, data)
	if err == nil {
		s.stored.parts[key] = part
	}
	return err
}

// writeRoot returns a pointer to the new manifest, and the mark of the
// deferred extents that it no longer needs.
func (s *Stores) writeRoot(k *Checkpoint) (root []byte, unneeded allocator.Mark, err error) {
	for _, part := range s.stored.root {
		part.Release()
	}
	// Runs that a merge gives up from here on may be in this manifest.
	unneeded = s.Space.Mark()

	var w wire.Writer
	s.Members.Layout().EncodeDevices(&w)
	w.Text(string(k.Settings.Compression))
	wire.Put(&w, s.secret, k.Continuity, uint64(k.TailID))
	w.Bool(k.Settings.NoAutoDefrag)
	wire.Put(&w, uint64(k.Cut.Address), k.Cut.Sequence, k.Cut.Previous, uint64(k.Cut.Age))
	s.Members.Layout().EncodeClosed(&w)
	k.History.Encode(&w)
	wire.Put(&w, len(s.stored.parts))
	for _, key := range slices.Sorted(maps.Keys(s.stored.parts)) {
		wire.Put(&w, key)
		s.stored.parts[key].Encode(&w)
	}
	for _, table := range s.Tables() {
		view := table.View()
		view.Encode(&w)
		view.Release()
	}
	w.Fields(k.Settings.fields)
	s.Members.EncodeHealth(&w)
	root, s.stored.root, err = manifest.WriteRoot(s.Blobs, w.Data, label.MaxRootBytes)
	return root, unneeded, err
}

// readManifestRoot reads as far as the list of devices.
func (s *Stores) readManifestRoot(last label.Record) (rest *wire.Reader, layout *members.Layout, err error) {
	var data []byte
	if data, s.stored.root, err = manifest.ReadRoot(s.Blobs, last.Root); err != nil {
		return nil, nil, err
	}
	rest = last.Format.NewReader(data)
	layout, err = members.DecodeDevices(rest, s.Segments.SegmentBytes())
	return rest, layout, err
}

// readManifest reads the rest, takes from the allocator all that it lists, and
// returns the log as it then was.
func (s *Stores) readManifest(r *wire.Reader, o *Opening) (*segment.Log, error) {
	settings := Settings{Compression: block.Compression(r.Text())}
	s.settings.Store(&settings)
	s.secret = wire.Get[uint64](r)
	if r.Format >= wire.Format2 {
		o.Continuity, o.TailID = wire.Get[uint64](r), wire.Get[segment.TailID](r)
		settings.NoAutoDefrag = r.Bool()
	}
	position := segment.Position{
		Address: wire.Get[allocator.Address](r), Sequence: wire.Get[uint64](r), Previous: wire.Get[uint64](r), Age: wire.Get[segment.Age](r),
	}
	layout := s.Members.Layout().Copy()
	layout.DecodeClosed(r)
	s.Members.Publish(layout)
	deletionPending := s.Accounts.DecodeHistory(r)
	s.stored.parts, s.stored.foreign = map[partKey]*manifest.Part{}, map[partKey][]byte{}
	for range r.Count() {
		key := wire.Get[partKey](r)
		if part := manifest.Decode(s.Blobs, r); r.Err() == nil {
			s.stored.parts[key] = part
		}
	}
	for _, table := range s.Tables() {
		if err := table.Decode(r); err != nil {
			return nil, fmt.Errorf("reading the manifest: %w", err)
		}
	}
	r.Fields(settings.fields)
	s.Members.DecodeHealth(r)
	if err := s.Blobs.ClaimAll(); err != nil {
		return nil, err
	}
	summary, err := s.readParts(o, &settings)
	if err != nil {
		return nil, fmt.Errorf("reading the manifest: %w", err)
	}
	if err := s.claimSegments(); err != nil {
		return nil, err
	}
	s.stored.rewrite = r.Format != wire.Latest
	if deletionPending {
		s.Accounts.MarkAllStale()
	}
	s.Space.SetFences(s.Members.Layout().Fences)
	inHead := s.Options.Degraded || s.Segments.Get(position.Address).State == segment.Head
	if r.Err() != nil || settings.check() != nil || !inHead || position.Address%allocator.PageBytes != 0 {
		return nil, fmt.Errorf("the manifest is %w", wire.ErrDamaged)
	}
	return segment.Resume(s.logEnv(), position, summary)
}

// readParts returns the head's summary, and decodes the others.
func (s *Stores) readParts(o *Opening, settings *Settings) (summary []byte, err error) {
	tree := snapshot.NewTree()
	for _, key := range slices.Sorted(maps.Keys(s.stored.parts)) {
		if isDelta(key) {
			continue
		}
		data, err := s.stored.parts[key].Read()
		switch {
		case err != nil && s.Options.Degraded && key > catalogPart:
			continue // reads need none of these, and a restricted pool that lacks its rules grants nothing
		case err != nil:
		case key == treePart:
			err = tree.UnmarshalBinary(data)
		case key == catalogPart:
			o.Catalog, err = catalog.Decode(o.Format.NewReader(data), tree)
		case key == badBlocksPart:
			err = s.Bad.Decode(data)
		case key == headPart:
			summary = data
		case key == rulesPart:
			err = settings.Access.DecodeRules(o.Format.NewReader(data))
		case key == commandsPart:
			err = s.Commands.Decode(o.Format.NewReader(data))
		case key.Device() == 0:
			s.stored.foreign[key] = data
		default:
			err = s.Segments.DecodeChunk(key, o.Format.NewReader(data))
		}
		if err != nil {
			return nil, err
		}
	}
	return summary, s.applyDeltas()
}
