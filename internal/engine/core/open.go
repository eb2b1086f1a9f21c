package core

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/clock"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

func newCore(o Options, segmentBytes int64) *Core {
	o.CacheBytes, o.PrefixBits = cmp.Or(o.CacheBytes, DefaultCacheBytes), cmp.Or(o.PrefixBits, dedup.PrefixBits)
	o.DataCacheBytes = cmp.Or(o.DataCacheBytes, DefaultDataCacheBytes)
	if o.Random == nil {
		o.Random = rand.Uint64 // ChaCha8, seeded by the kernel
	}
	if o.Executor == nil && o.Background {
		o.Executor = jobs.Server{}
	}
	o.Executor, o.Clock = cmp.Or[jobs.Executor](o.Executor, jobs.Command{}), cmp.Or[clock.Clock](o.Clock, clock.System{})
	c := &Core{options: o, catalog: catalog.New(), format: wire.Latest}
	c.readingAhead, c.zones.noted = make(chan struct{}, aheadChunks), map[Zone]time.Time{}
	c.fetches.blocks = map[allocator.Address]chan struct{}{}
	c.badBlocksLogged.First, c.badBlocksLogged.Interval = 10, 10*time.Second
	c.Logger, c.Media = cmp.Or(o.Logger, slog.New(slog.DiscardHandler)), new(media.Set)
	c.Jobs = jobs.New(jobs.Options{Logger: c.Logger, Executor: o.Executor, Clock: o.Clock, Writable: func() bool { return c.Writable() == nil }})
	c.Media.Guard, c.Media.Runner, c.Media.Clock = guard{c}, o.Executor, o.Clock
	c.makeTasks()
	c.Space, c.Segments = allocator.New(segmentBytes), segment.NewTable(segmentBytes)
	c.Blobs, c.Bad = blob.NewStore(c.Media, c.Space), segment.NewBadBlocks(c.Segments, c.foundBad)
	c.Members, c.Accounts = members.NewSet(c.Media, c.Logger, o.Random, o.Witness), space.NewAccounts(c.Space, c.Segments, c.Blobs, o.StoreLimit)
	env := lsm.Env{Store: c.Blobs, Random: o.Random}
	c.MapTable, c.BacklogTable, c.IndexTable = blockmap.NewTable(env), backlog.NewTable(env), dedup.NewTable(env)
	c.Map, c.Backlog = blockmap.New(c.MapTable, o.CacheBytes), backlog.Over(c.BacklogTable)
	return c
}

func (c *Core) logEnv() segment.Env {
	return segment.Env{Media: c.Media, Space: c.Space, Table: c.Segments, Secret: c.secret, Random: c.options.Random}
}

// assemble makes the parts that need the log.
func (c *Core) assemble(log *segment.Log) {
	c.Log, c.Index = log, dedup.New(c.IndexTable, log, c.options.PrefixBits)
	c.respread()
	c.tree.Store(c.catalog.Tree.Copy())
	c.Accounts.SizeReserves(c.Members.Layout(), c.stored.catalogBytes())
}

// Open reads the pool that some devices, in any order, make up. Offers that
// are unusable or were removed are ignored if the pool is whole without them.
// The pool closes all the devices, on failure too. Start must come next.
func Open(offers []members.Offer, o Options) (c *Core, err error) {
	defer func() {
		for _, offer := range offers {
			used := func(m members.Member) bool { return m.Device == offer.Device }
			if offer.Device != nil && (err != nil || !slices.ContainsFunc(c.Members.Layout().Members, used)) {
				_ = offer.Device.Close() // nothing was written that has not been synced
			}
		}
		if err != nil && o.Tail != nil {
			o.Tail.Release(true)
		}
		if err != nil && c != nil {
			c.Jobs.Stop()
			c = nil
		}
	}()
	r, err := members.NewRoster(offers)
	if err != nil {
		return nil, err
	}
	leftBehind := r.CheckWitness(o.Witness)
	if leftBehind != nil && !o.Degraded {
		return nil, leftBehind
	}
	if c = newCore(o, r.First().SegmentBytes); leftBehind != nil {
		c.journalLost = members.ErrLeftBehind
		c.Logger.Warn("only snapshots are offered, since the volumes may lack flushed writes", "cause", c.journalLost)
	}
	c.poolID, c.format = r.First().Pool, r.Last().Format
	log, settled, err := c.load(r)
	if err != nil {
		return c, err
	}
	if o.Degraded {
		c.Media.Fail(fault.Newf(fault.ErrReadOnly, "the pool is served degraded, which is read-only"))
	} else if err := c.Media.SyncDevices(); err != nil {
		// What a killed process left in a cache must be durable before it is built on.
		return c, err
	}
	if o.Inspect && !o.Degraded && c.Members.HasUnrecordedAbsence() {
		c.inspection = inspectingCheckpoint
		c.Media.Fail(errInspecting)
	}
	c.assemble(log)
	// A missing device may hold a newer checkpoint, whose pages look free to us. So it is
	// recorded as out before anything is written, or it could bring that checkpoint back
	// after we have overwritten it.
	if !c.readOnlyByChoice() && r.MayLackRecord() {
		if err := c.Media.Sync(); err != nil {
			return c, err
		}
	}
	complete := false
	if !r.Last().Clean {
		if complete, err = c.replay(); err != nil {
			return c, err
		}
		if !complete {
			c.continuity = c.options.Random()
		}
	}
	if c.Inspecting() && c.Accounts.Pending() > 0 {
		c.inspection = inspectingJournal
	}
	// A copy of the devices that was put back looks like any pool that was closed.
	c.openedAt = r.Last().Sequence
	restored := r.Last().Clean && o.Witness != nil && c.openedAt <= o.Witness.Superseded(c.poolID)
	if restored {
		c.Logger.Warn("the devices hold an earlier state of the pool, so no client will resume")
		c.continuity = c.options.Random()
	}
	c.voidReturning() // the journal may have named more of their segments
	if !complete {
		c.tailID = segment.TailID(c.options.Random() | 1)
	}
	c.closedCleanly.Store(r.Last().Clean && settled && !restored)
	return c, nil
}

// load reads the manifest and checks the devices against it. settled says that
// each has all copies of its label and of the last record.
func (c *Core) load(r *members.Roster) (log *segment.Log, settled bool, err error) {
	r.Attach(c.Media)
	root, layout, err := c.readManifestRoot(r.Last().Root)
	if err != nil {
		return nil, false, r.Blame(err)
	}
	settled, faults := c.Members.Assemble(r, layout, c.options.Degraded)
	for _, m := range layout.Members {
		c.Space.Free(m.Usable())
	}
	if faults == nil {
		log, err = c.readManifest(root)
		return log, settled, err
	}
	log, err = c.readManifest(root)
	c.voidReturning()
	dispensable := layout.Copies > 1 || c.Members.HasAbsences() || err == nil && lacksOnlyDrained(c.Members.Layout())
	if !c.options.Degraded && (log == nil || !dispensable || !c.isWhole(r)) {
		return nil, false, fault.Newf(fault.ErrIncomplete, "%w", faults)
	}
	c.Logger.Warn("the pool is opened without some of its devices", "cause", faults)
	c.Media.RecordSoon()
	return log, settled, err
}

// lacksOnlyDrained reports whether each device that is missing had been closed to new data.
func lacksOnlyDrained(l *members.Layout) bool {
	return !slices.ContainsFunc(l.Members, func(m members.Member) bool { return m.Device == nil && members.OpenIn(m.Usable(), l.Fences) > 0 })
}

// Start finishes what a crash cut short, and begins the background work. If
// that fails the pool is read-only, which still beats not opening. A pool that
// was closed cleanly is not written to until something changes.
func (c *Core) Start(m Maintenance) {
	c.provideDataCache()
	if c.maintenance = m; c.readOnlyByChoice() {
		return
	}
	c.Media.Counted = func() { c.Accounts.AddPending(1) } // so that the error counts are stored
	var err error
	if !c.closedCleanly.Load() {
		if err = c.Members.MendLabels(); err == nil {
			err = c.Checkpoint()
		}
	}
	if err == nil && c.options.Tail != nil {
		c.Log.KeepTailIn(c.options.Tail.Bytes(), c.tailID)
	}
	if err == nil && len(c.Members.Returning()) > 0 {
		job := c.Jobs.Begin(context.Background(), jobs.Unlisted, jobs.Ordinary, nil)
		err = c.exclusively(job, c.readmit)
		job.End()
	}
	for _, v := range c.catalog.Volumes(true) {
		err = cmp.Or(err, c.Change(catalog.Op{Kind: catalog.Discard, Volume: v.Name}))
	}
	if err != nil {
		c.Media.Fail(err)
		_ = c.Writable() // logs it
		return
	}
	c.startTasks()
}
