package core

import (
	"cmp"
	"slices"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/merging"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/engine/scatter"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/segment"
)

// New replays the journal of a pool that has just been opened. Start must come next.
func New(s *stores.Stores, o *stores.Opening) (*Core, error) {
	c := &Core{stores: s, lineage: o.Lineage, openedAt: o.Sequence, catalog: o.Catalog}
	c.ledger, c.counting.volumes = space.NewLedger(s.Options.CacheBytes/ledgerShare), make(chan struct{}, 1)
	c.Merger = merging.New(merging.Env{Tables: s.Tables(), Tree: &s.Tree, Index: s.Index, Media: s.Media, Accounts: s.Accounts, Jobs: s.Jobs, Core: c})
	c.Zones = &scatter.Zones{Map: s.Map, Volumes: c, Clock: s.Options.Clock, Wanted: func() bool { return !s.Settings().NoAutoDefrag }}
	c.reader = reading.New(reading.Env{
		Media: s.Media, Log: s.Log, Map: s.Map, Index: s.Index, Bad: s.Bad, Accounts: s.Accounts, Jobs: s.Jobs,
		Cache: &s.Blobs.Cache, CacheBytes: s.Options.DataCacheBytes, HealingIsPossible: func() { c.maintenance.HealingIsPossible() },
	})
	if c.makeTasks(); o.LeftBehind {
		c.journalLost = members.ErrLeftBehind
		s.Logger.Warn("only snapshots are offered, since the volumes may lack flushed writes", "cause", c.journalLost)
	}
	complete := false
	if !o.Clean {
		var err error
		if complete, err = c.replay(o.Format); err != nil {
			return nil, err
		}
	}
	s.Replayed()
	c.catalog.Identify(c.Identity())
	// A copy of the devices that was put back looks like any pool that was closed.
	restored := o.Clean && s.Options.Witness != nil && c.openedAt <= s.Options.Witness.Superseded(s.PoolID)
	if restored {
		s.Logger.Warn("the devices hold an earlier state of the pool, so no client will resume")
	}
	if restored || !o.Clean && !complete {
		c.lineage.Continuity = s.Options.Random()
	}
	if !complete {
		c.lineage.TailID = segment.TailID(s.Options.Random() | 1)
	}
	c.closedCleanly.Store(o.Clean && o.Settled && !restored)
	return c, nil
}

// Start finishes what a crash cut short, and begins the core's tasks. It calls readmit once
// checkpoints can be taken. If anything fails the pool is read-only, which still beats not
// opening. A pool that was closed cleanly is not written to until something changes.
func (c *Core) Start(m Maintenance, readmit func() error) {
	s := c.stores
	c.provideDataCache()
	if c.maintenance = m; s.ReadOnlyByChoice() {
		return
	}
	s.Media.Counted = func() { s.Accounts.AddPending(1) } // so that the error counts are stored
	var err error
	if !c.closedCleanly.Load() {
		if err = s.Members.MendLabels(); err == nil {
			err = c.Checkpoint()
		}
	}
	if err == nil && s.Options.Tail != nil {
		s.Log.KeepTailIn(s.Options.Tail.Bytes(), c.lineage.TailID)
	}
	if err == nil {
		err = readmit()
	}
	for _, v := range c.catalog.Volumes(true) {
		err = cmp.Or(err, c.Change(catalog.Op{Kind: catalog.Discard, Volume: v.Name}))
	}
	if err != nil {
		s.Media.Fail(err)
		_ = s.Writable() // logs it
		return
	}
	c.startTasks()
}

// provideDataCache makes the cache once there is a device that needs it.
func (c *Core) provideDataCache() {
	if slices.ContainsFunc(c.stores.Members.Layout().Members, func(m members.Member) bool { return m.Device != nil && !m.Device.Cached() }) {
		if err := c.reader.ProvideCache(); err != nil {
			c.stores.Logger.Warn("remote devices are read without a cache", "cause", err)
		}
	}
}
