package pool

import (
	"fmt"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/block"
)

// Scrub says when a scrub ended, and what it found.
type Scrub = members.Scrub

// Status is the pool at a glance. The space figures are exact after GC.
type Status struct {
	PoolID          string `json:"pool_id"`
	Compression     string `json:"compression"`
	CapacityBytes   int64  `json:"capacity_bytes"`
	FreeBytes       int64  `json:"free_bytes"`
	LogicalBytes    int64  `json:"logical_bytes"`
	UniqueBytes     int64  `json:"unique_bytes"`
	StoredBytes     int64  `json:"stored_bytes"`
	MetadataBytes   int64  `json:"metadata_bytes"`
	ReferencedBytes int64  `json:"referenced_bytes"` // LogicalBytes with snapshots
	// DeduplicatedBytes is what sharing equal content saves, before compression.
	// A snapshot or a clone alone adds nothing to it.
	DeduplicatedBytes int64 `json:"deduplicated_bytes"`
	// WritableBytes is what writers can take. While a device is missing it can be more than
	// FreeBytes, which leaves room for the rebuild. RebuildShortfallBytes is the data that
	// a rebuild would find no room for.
	WritableBytes         int64 `json:"writable_bytes"`
	RebuildShortfallBytes int64 `json:"rebuild_shortfall_bytes"`
	// Copies is how many the pool wants, and UnderprotectedBytes what has fewer.
	Copies              int   `json:"copies"`
	UnderprotectedBytes int64 `json:"underprotected_bytes"`
	AutoDefrag          bool  `json:"auto_defrag"`
	Multihost           bool  `json:"multihost"`
	VerifyDuplicates    bool  `json:"verify_duplicates"`
	// AutoRecompress says that an idle server packs cold segments, unless Compression is "none".
	// RecompressedBytes is the part of StoredBytes that has had its turn.
	AutoRecompress    bool  `json:"auto_recompress"`
	RecompressedBytes int64 `json:"recompressed_bytes"`
	// IndexNeededBytes is the memory that exact deduplication takes. IndexMemoryBytes is the cap
	// on it, or 0. IndexCapped says that the cap applies, so that some duplicates are missed.
	IndexNeededBytes int64 `json:"index_needed_bytes"`
	IndexMemoryBytes int64 `json:"index_memory_bytes"`
	IndexCapped      bool  `json:"index_capped"`
	// Deleted counts the deletions, rollbacks and shrinks that can be undone, each for KeepDeletedSeconds.
	// DeletedBytes is the data that they map, which they may share with the volumes.
	KeepDeletedSeconds int64 `json:"keep_deleted_seconds"`
	Deleted            int   `json:"deleted"`
	DeletedBytes       int64 `json:"deleted_bytes"`
	Quotas
	// Encrypted says that the devices give nothing away without one of the KeySlots' keys.
	Encrypted bool `json:"encrypted"`
	KeySlots  int  `json:"key_slots"`
	// AccessRestricted says that clients have only what the AccessRules grant.
	AccessRestricted bool `json:"access_restricted"`
	AccessRules      int  `json:"access_rules"`
	// RestrictedVolumes has the volumes that are read-only or have a limit or a quota, by name.
	RestrictedVolumes map[string]Serving `json:"restricted_volumes"`
	LastScrub         *Scrub             `json:"last_scrub"` // nil if none has ended
	Exact             bool               `json:"exact"`
	Volumes           int                `json:"volumes"`
	Snapshots         int                `json:"snapshots"`
	ReadOnly          bool               `json:"read_only"`
	Devices           []DeviceInfo       `json:"devices"`
	Classes           Classes            `json:"classes"`
	Jobs              []Job              `json:"jobs"`
	Warnings          []string           `json:"warnings"`
}

// Status returns the present figures and warnings. It reads from no device.
func (p *Pool) Status() Status {
	l, usage := p.stores.Members.Layout(), p.stores.Log.Usage(0)
	s := Status{
		PoolID: p.stores.PoolID.String(), Compression: string(p.stores.Settings().Compression), ReadOnly: p.stores.Media.Err() != nil && !p.Inspecting(),
		UniqueBytes: usage.LiveBlocks * block.Size, StoredBytes: usage.LiveBytes, MetadataBytes: usage.MetadataBytes + p.stores.Accounts.MetadataBytes(),
		VerifyDuplicates: p.stores.Settings().VerifyDuplicates, LastScrub: l.LastScrub,
		AutoDefrag: p.core.Zones.AutoDefrag(), Multihost: !p.SingleHost(), DeduplicatedBytes: usage.Repeats * block.Size, Devices: p.devicesOf(l), Jobs: p.stores.Jobs.List(), Warnings: []string{},
	}
	s.AutoRecompress, s.RecompressedBytes = !p.stores.Settings().NoAutoRecompress, usage.RecompressedBytes
	index := p.stores.IndexTable.Stats()
	s.IndexNeededBytes, s.IndexMemoryBytes, s.IndexCapped = index.FilterBytes, p.stores.Options.IndexBytes, index.Capped
	policy := p.Policy()
	s.AccessRestricted, s.AccessRules, s.RestrictedVolumes = policy.Restricted, len(policy.Rules), map[string]Serving{}
	p.fillFreeSpace(&s, l, usage)
	p.fillProtection(&s, l)
	s.Encrypted, s.KeySlots = p.Keys() != nil, len(l.KeyTable.Slots)
	p.fillDeleted(&s)
	p.fillClasses(&s)
	p.fillQuotas(&s)

	s.Exact = p.stores.Accounts.TotalsExact()
	p.core.WithCatalog(func(c *catalog.Catalog) {
		for _, v := range c.Volumes(false) {
			s.Volumes, s.Snapshots, s.LogicalBytes = s.Volumes+1, s.Snapshots+len(v.Snapshots), s.LogicalBytes+v.MappedBlocks()*block.Size
			if v.Serving != (Serving{}) {
				s.RestrictedVolumes[v.Name] = v.Serving
			}
			for _, snapshot := range v.Snapshots {
				s.ReferencedBytes += snapshot.MappedBlocks() * block.Size
			}
		}
	})
	s.ReferencedBytes += s.LogicalBytes

	if err := p.stores.Writable(); err != nil && s.ReadOnly {
		s.Warnings = append(s.Warnings, err.Error())
	}
	s.Warnings = append(s.Warnings, p.protectionWarnings(&s, l)...)
	for _, w := range s.spaceWarnings() {
		s.Warnings = append(s.Warnings, w.text)
	}
	if n := p.stores.Bad.Count(); n > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%d block(s) are bad; `dedupvol scrub` names their owners", n))
	}
	for _, table := range p.stores.Tables() {
		if err := table.Stats().Stuck; err != nil {
			s.Warnings = append(s.Warnings, fmt.Sprintf("%v; run `dedupvol check --repair`", err))
		}
	}
	return s
}

// Counters count since Open, except for the last four, which are levels.
type Counters struct {
	core.Counters
	SegmentsFreed, BytesRelocated                            uint64
	BacklogRuns, BacklogBytes, BadBlocks, ResidentTableBytes int64
}

// Counters returns the figures for metrics.
func (p *Pool) Counters() Counters {
	backlog := p.stores.BacklogTable.Stats()
	return Counters{
		Counters: p.core.Counters(), SegmentsFreed: p.mover.SegmentsFreed.Load(), BytesRelocated: p.mover.BytesMoved.Load(),
		BacklogRuns: int64(backlog.Runs), BacklogBytes: backlog.Bytes, BadBlocks: int64(p.stores.Bad.Count()), ResidentTableBytes: p.stores.ResidentBytes(),
	}
}

// MemoryBudget returns what the pool's heap needs at present.
func (p *Pool) MemoryBudget() int64 { return p.stores.MemoryBudget() }
