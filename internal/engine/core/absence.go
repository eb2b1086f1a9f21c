package core

import (
	"cmp"
	"context"
	"slices"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

const (
	// stallLimit is how long a device may keep silent before a pool with copies
	// goes on without it. Clients wait that long.
	stallLimit = 5 * time.Second
	// A device that is out is looked for after firstRetry. Each further loss
	// doubles that, up to lastRetry, so that one that keeps failing is left alone.
	firstRetry, lastRetry = 2 * time.Second, 10 * time.Minute
)

// guard lets a pool with copies go on when a device fails.
type guard struct{ *Core }

// CanLose implements media.Guard.
func (g guard) CanLose(id allocator.DeviceID) bool {
	others := func(least media.State) func(allocator.DeviceID) bool {
		return func(other allocator.DeviceID) bool { return other != id && g.Media.State(other) >= least }
	}
	return g.Members.Layout().Redundant() && g.Log != nil && g.holdsAllData(others(media.Behind)) && g.Blobs.BytesBelow(1, others(media.Current)) == 0
}

// holdsAllData reports whether some devices have a copy of every data segment.
func (c *Core) holdsAllData(devices func(allocator.DeviceID) bool) bool {
	return c.Segments.UsageWhere(devices, func(copies int) bool { return copies == 0 }).Segments == 0
}

// Lost implements media.Guard.
func (g guard) Lost(id allocator.DeviceID, cause error) {
	g.losses.Add(1)
	g.respread()
	g.Accounts.AddPending(1) // the checkpoint records it, even if no client flushes
	g.Logger.Error("a device has failed, and the pool goes on without it",
		"device", g.Members.Layout().Names(func(other allocator.DeviceID) bool { return other == id }), "cause", cause)
}

// Record implements media.Guard.
func (g guard) Record() error { return g.Members.RecordAbsences() }

// respread tells the allocator which devices take writes, and how many copies to make.
func (c *Core) respread() {
	c.spreading.Lock()
	defer c.spreading.Unlock()
	returning := c.Members.Returning()
	l := c.Members.Layout()
	spread := l.Spread(func(id allocator.DeviceID) bool {
		_, isReturning := returning[id]
		return !isReturning && c.Media.State(id) >= media.Behind
	})
	for _, m := range l.Members {
		if c.Media.Health(m.ID).Slow && !slices.Contains(spread.Absent, m.ID) && members.OpenIn(m.Usable(), l.Fences) > 0 {
			spread.Slow = append(spread.Slow, m.ID)
		}
	}
	c.Space.SetSpread(spread)
}

// isWhole reports whether the devices that are there hold all that the manifest lists.
func (c *Core) isWhole(r *members.Roster) bool {
	var missing []allocator.Extent
	complete := map[allocator.DeviceID]bool{}
	for _, m := range c.Members.Layout().Members {
		if m.Device == nil {
			missing = append(missing, allocator.Whole(m.ID))
		} else {
			complete[m.ID] = r.HasLastCheckpoint(m)
		}
	}
	// A device that is behind may or may not have its copy of a run, so that is tried.
	// The manifest's own parts have just been read.
	doubted := func(b *blob.Blob) bool {
		return b.Touches(missing) && b.Strength(func(id allocator.DeviceID) bool { return complete[id] }) == 0
	}
	whole := c.holdsAllData(func(id allocator.DeviceID) bool { return c.Media.State(id) != media.Absent })
	for _, table := range c.Tables() {
		view := table.View()
		whole = whole && view.CanRead(doubted)
		view.Release()
	}
	return whole
}

// voidReturning marks the copies that the returning devices may lack.
func (c *Core) voidReturning() {
	for id, age := range c.Members.Returning() {
		c.Segments.VoidSince(id, segment.Age(age))
	}
}

// readmit lets the returning devices take writes again. The roll lists each as out until
// a checkpoint has recorded which copies it lacks. The caller keeps moves, merges and
// checkpoints from running.
func (c *Core) readmit() error {
	c.Media.RecordSoon()
	if err := c.Media.Sync(); err != nil {
		return err
	}
	l, returning := c.Members.Layout().Copy(), c.Members.Returning()
	l.Assured = c.Space.Spread().Least
	c.voidReturning()
	for i, m := range l.Members {
		if _, is := returning[m.ID]; is {
			l.Members[i].Behind = true
			c.Media.Promote(m.ID, media.Behind)
			c.Logger.Info("a device is back, and will be caught up", "device", m.Name)
		}
	}
	c.publish(l)
	if err := cmp.Or(c.Members.MendLabels(), c.checkpointLocked(checkpointPlan{})); err != nil {
		return err
	}
	for id := range returning {
		c.Members.Returned(id)
	}
	err := c.Media.Sync()
	c.respread()
	return err
}

// Refusal returns why a device that came back was not let in, or nil.
func (c *Core) Refusal() error {
	if err := c.refusal.Load(); err != nil {
		return *err
	}
	return nil
}

// Changes returns what the watch last found of each device that has changed under the pool.
func (c *Core) Changes() (changes []members.Change) {
	for _, m := range c.Members.Layout().Members {
		if change := c.ChangeOf(m); change.Kind != "" {
			changes = append(changes, change)
		}
	}
	return changes
}

// ChangeOf returns what the watch last found of one device.
func (c *Core) ChangeOf(m members.Member) members.Change { return c.watch.ChangeOf(m) }

// LookForChanges examines every device now.
func (c *Core) LookForChanges() { c.lookForChanges(true) }

func (c *Core) lookForChanges(thorough bool) {
	if !c.readOnlyByChoice() { // such a pool has mended no label, and may have truncated devices
		c.watch.Look(c.Members, thorough)
	}
}

// WatchSilence makes a pool without a server go on without a device that stops answering,
// if it can, and notice one that changes under it. That needs goroutines, whatever the executor.
func (c *Core) WatchSilence() {
	for _, task := range c.silenceTasks() {
		jobs.Server{}.Start(task)
	}
}

func (c *Core) silenceTasks() []*jobs.Task {
	return []*jobs.Task{c.Jobs.NewWatch("looking for changed devices", func(context.Context, bool) error {
		c.lookForChanges(false)
		return nil
	}), c.Jobs.NewTask("dropping silent devices", func(context.Context, bool) error {
		c.Media.LoseStalled(stallLimit)
		return nil
	})}
}

func (c *Core) watchDevices() {
	health := c.Jobs.NewTask("watching the devices' health", c.HealthWatch())
	for _, task := range append(c.silenceTasks(), health) {
		task.Start()
	}
	c.Media.Patient.Store(health.Started()) // a write may wait for room only if someone will be told
	if c.options.Reopen == nil {
		return
	}
	var (
		losses         uint32
		next, lastLoss time.Time
	)
	delay := firstRetry
	c.Jobs.NewTask("looking for missing devices", func(ctx context.Context, _ bool) error {
		if now := c.losses.Load(); now != losses {
			if delay = min(2*delay, lastRetry); c.Jobs.Since(lastLoss) > 2*lastRetry {
				delay = firstRetry
			}
			losses, lastLoss, next = now, c.Jobs.Now(), c.Jobs.Now().Add(delay)
		}
		if c.Jobs.Now().Before(next) {
			return nil
		}
		job := c.Jobs.Begin(ctx, jobs.Unlisted, jobs.Ordinary, nil)
		defer job.End()
		defer func() { next = c.Jobs.Now().Add(firstRetry) }()
		return c.LookForDevices(job)
	}).Start()
}
