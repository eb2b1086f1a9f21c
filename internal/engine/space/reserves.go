package space

import (
	"cmp"

	"dedupvol/allocator"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/block"
)

const (
	// maxStoreLimit is how many changed blocks call for a checkpoint. Writers
	// wait at twice that, which bounds both memory and replay.
	maxStoreLimit = 64 << 10
	// maxPartitionRecords keeps a merge to about a tenth of a second.
	maxPartitionRecords = 1 << 20
	// checkpointBlockBytes is the most that a changed block adds to the runs.
	checkpointBlockBytes = 96
	// blockMetadataBytes is what a distinct block usually costs besides its
	// data. It only serves to estimate what clients can fill.
	blockMetadataBytes = 76
	// LogSegments is what one admitted append may take from the reserves.
	LogSegments = 2
)

// Reserves is what the pool keeps from clients so that it can always go on.
// From the bottom up: room for checkpoints, for a merge, for the journal of
// deletions and trims, and for the cleaner's survivors.
type Reserves struct {
	StoreLimit       int64
	PartitionRecords int
	CheckpointBytes  int64
	MetadataBytes    int64 // CheckpointBytes and a merge
	CleanerSegments  int
	// leadAbove, unless 0, is the number of available segments above which writers have a long lead.
	leadAbove int
}

func (a *Accounts) reservesFor(openBytes int64) *Reserves {
	blocks, size := openBytes/block.Size, a.segments.SegmentBytes()
	r := &Reserves{
		StoreLimit:       cmp.Or(int64(a.storeLimit), min(max(blocks/16, 512), maxStoreLimit)),
		PartitionRecords: int(min(max(blocks/4, 512), maxPartitionRecords)),
		CleanerSegments:  int(min(max(openBytes/size/64, 4), 32)),
	}
	// A checkpoint may write a page to every partition, a manifest that grows
	// with the tables too, and two copies of a summary of tiny blocks and of
	// the catalog.
	tables := a.MetadataBytes()
	r.CheckpointBytes = 2*r.StoreLimit*checkpointBlockBytes + tables/32 + size*3/2 + 64<<10 + 2*a.catalogBytes.Load()
	r.MetadataBytes = r.CheckpointBytes + int64(r.PartitionRecords)*64 + tables/128
	return r
}

// RoomIn returns how many bytes of blocks and metadata so much open space can
// hold, once reserves and the waste that cleaning leaves are taken off.
func (a *Accounts) RoomIn(openBytes int64) int64 {
	r, size := a.reservesFor(openBytes), a.segments.SegmentBytes()
	segments := (openBytes-r.MetadataBytes)/size - int64(r.Floor(Writing)) - 1
	return max(0, segments*(size-MinWaste(size)))
}

// MetadataRoom returns how much a merge or a move may write.
func (a *Accounts) MetadataRoom() int64 {
	return a.allocator.MetadataRoom() - a.Reserves().CheckpointBytes
}

// MinWaste returns the least dead space for which a segment is ever cleaned. A full
// survivor has less unused space than this, so it is not cleaned again and cleaning
// ends.
func MinWaste(segmentBytes int64) int64 { return max(3*allocator.PageBytes, segmentBytes/100) }

// ForClients estimates how much client data fits into some raw space, once the metadata
// of each block is allowed for.
func ForClients(bytes int64) int64 {
	return max(0, bytes) / (block.Size + blockMetadataBytes) * block.Size
}

// Reserves returns the present reserves, which must not be changed.
func (a *Accounts) Reserves() *Reserves { return a.reserves.Load() }

// SizeReserves fits the reserves to the pool as a checkpoint has left it.
// catalogBytes is the size of one copy of its catalog and tree.
func (a *Accounts) SizeReserves(l *members.Layout, catalogBytes int64) {
	a.catalogBytes.Store(catalogBytes)
	r := a.reservesFor(allocator.Replicable(l.OpenByDevice(l.Fences, nil), a.allocator.Spread().Wanted))
	if a.allocator.Spread().Classes.Mixed() {
		r.leadAbove = r.plenty() + int(longLead*r.StoreLimit*checkpointBlockBytes/a.segments.SegmentBytes()) + 1
	}
	a.reserves.Store(r)
	a.allocator.SetReserve(r.MetadataBytes)
	a.allocator.SetPlenty(r.plenty())
}

// plenty is the number of available segments above which new data gets the wanted number
// of copies, and not just the least.
func (r *Reserves) plenty() int { return r.Floor(Writing) + r.CleanerSegments/2 + 1 }

// MetadataBytes returns what the tables, the manifest and the copies of summaries take for each
// copy of the data.
func (a *Accounts) MetadataBytes() int64 {
	return (a.blobs.Bytes(0) + a.segments.SummaryCopyBytes(0)) / int64(a.allocator.Spread().Wanted)
}
