package stores

import (
	"slices"

	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// Lineage is what ties one opening of a pool to the next.
type Lineage struct {
	// Continuity stays the same unless a write that was answered may have been lost.
	Continuity uint64
	TailID     segment.TailID
}

// Checkpoint is the pool at the end of a consistency point, besides what the stores hold.
type Checkpoint struct {
	Cut      segment.Cut
	Tree     *snapshot.Tree
	Catalog  []byte
	History  space.History
	Settings Settings
	Lineage
	// Features are those that the catalog and the journal after it need.
	Features []wire.Feature
	// Clean says that the pool is being closed, so that no journal follows.
	Clean bool
}

// Commit writes the manifest, makes all that was written durable, and only then writes the
// checkpoint's record. It must not overlap with itself or with the other methods in this file.
func (s *Stores) Commit(k *Checkpoint) error {
	s.Log.SettleSummaryCopies()
	if err := s.writeParts(k); err != nil {
		return err
	}
	root, unneeded, err := s.writeRoot(k)
	if err != nil {
		return err
	}
	if err := s.Log.Sync(); err != nil {
		return err
	}
	if err := s.Members.WriteMarks(); err != nil {
		return err
	}
	s.Jobs.Interleave()
	record := label.Record{Clean: k.Clean, Root: root, Age: uint64(k.Cut.Age), Features: slices.Concat(k.Features, s.Members.Layout().Features(), k.Settings.features())}
	if s.Blobs.Keys != nil {
		record.Features = append(record.Features, wire.Encryption)
	}
	record.Features = slices.Compact(slices.Sorted(slices.Values(record.Features)))
	if err := s.Members.WriteRecords(record, s.stored.root[0].Blob); err != nil {
		return err
	}
	s.Space.Release(unneeded)
	s.Accounts.SizeReserves(s.Members.Layout(), s.stored.catalogBytes())
	return nil
}

// RewriteManifestNext makes the next Commit write every part of the manifest anew.
func (s *Stores) RewriteManifestNext() { s.stored.rewrite = true }

// VerifyManifest reads every copy of the manifest, and returns an error for each part with a bad one.
func (s *Stores) VerifyManifest() (faults []error) {
	for _, part := range s.stored.all() {
		if err := part.Verify(); err != nil {
			faults = append(faults, err)
		}
	}
	return faults
}
