package pool

import (
	"sync"

	"dedupvol/internal/engine/cleaner"
	"dedupvol/internal/engine/copies"
	"dedupvol/internal/engine/layout"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/scrub"
	"dedupvol/internal/engine/tiers"
	"dedupvol/internal/store/block"
	"dedupvol/migrate"
)

// wireRelocation makes the mover and its policies, and gives each what it may touch.
func (p *Pool) wireRelocation(portionRecords int) {
	c, s, admin := p.core, p.stores, new(sync.Mutex)
	p.mover = mover.New(mover.Env{
		Core: c, Tables: c.Merger, Media: s.Media, Space: s.Space, Segments: s.Segments, Bad: s.Bad, Log: s.Log, Map: s.Map, MapTable: s.MapTable,
		Backlog: s.Backlog, Index: s.Index, Members: s.Members, Accounts: s.Accounts, Jobs: s.Jobs, Writable: s.Writable,
	}, portionRecords)
	p.scrubber = &scrub.Scrubber{
		Mover: p.mover, Core: c, Media: s.Media, Segments: s.Segments, Bad: s.Bad, Log: s.Log, Index: s.Index,
		Members: s.Members, Accounts: s.Accounts, Jobs: s.Jobs, Logger: s.Logger,
	}
	p.cleaner = cleaner.New(cleaner.Env{
		Mover: p.mover, Core: c, Tables: c.Merger, Scatter: c.Zones, Healer: p.scrubber, Surveyor: p.surveyor, Media: s.Media, Space: s.Space,
		Segments: s.Segments, Log: s.Log, BacklogTable: s.BacklogTable, Members: s.Members, Accounts: s.Accounts, Jobs: s.Jobs, Logger: s.Logger, Writable: s.Writable,
		AutoRecompress: func() bool { return !s.Settings().NoAutoRecompress && s.Settings().Compression != block.None },
	})
	p.arranger = &layout.Arranger{
		Mover: p.mover, Cleaner: p.cleaner, Core: c, Scatter: c.Zones, Surveyor: p.surveyor, Segments: s.Segments, Map: s.Map, Accounts: s.Accounts, Jobs: s.Jobs,
	}
	p.protector = copies.New(copies.Env{
		Mover: p.mover, Cleaner: p.cleaner, Core: c, Tables: c.Merger, Admin: admin, Surveyor: p.surveyor, Media: s.Media, Space: s.Space, Blobs: s.Blobs,
		Segments: s.Segments, Bad: s.Bad, Log: s.Log, Members: s.Members, Accounts: s.Accounts, Jobs: s.Jobs, Writable: s.Writable,
	})
	p.balancer = tiers.New(tiers.Env{
		Mover: p.mover, Cleaner: p.cleaner, Core: c, Tables: c.Merger, Heat: c.Heat(), Surveyor: p.surveyor, Space: s.Space, Blobs: s.Blobs,
		Segments: s.Segments, Log: s.Log, Map: s.Map, Members: s.Members, Accounts: s.Accounts, Jobs: s.Jobs,
	})
	p.drainer = migrate.NewDrainer(migrate.Env{
		Mover: p.mover, Cleaner: p.cleaner, Scrubber: p.scrubber, Copies: p.protector, Core: c, Tables: c.Merger, Admin: admin, Surveyor: p.surveyor, Media: s.Media,
		Space: s.Space, Blobs: s.Blobs, Segments: s.Segments, Members: s.Members, Accounts: s.Accounts, Jobs: s.Jobs, Logger: s.Logger, Random: s.Log.Random, Writable: s.Writable,
	})
}

// startRelocation begins the policies' background work.
func (p *Pool) startRelocation() {
	p.cleaner.Start()
	p.stores.Jobs.NewTask("laying volumes out", p.arranger.Arranging()).Start()
	p.stores.Jobs.NewTask("making copies", p.protector.Protection()).Start()
	p.balancer.Start()
	p.drainer.Start()
}
