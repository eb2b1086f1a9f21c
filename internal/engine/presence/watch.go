package presence

import (
	"context"
	"time"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
)

const (
	// stallLimit is how long a device may keep silent before a pool with copies
	// goes on without it. Clients wait that long.
	stallLimit = 5 * time.Second
	// A device that is out is looked for after firstRetry. Each further loss
	// doubles that, up to lastRetry, so that one that keeps failing is left alone.
	firstRetry, lastRetry = 2 * time.Second, 10 * time.Minute
)

// Changes returns what the watch last found of each device that has changed under the pool.
func (k *Keeper) Changes() (changes []members.Change) {
	for _, m := range k.Members.Layout().Members {
		if change := k.ChangeOf(m); change.Kind != "" {
			changes = append(changes, change)
		}
	}
	return changes
}

// ChangeOf returns what the watch last found of one device.
func (k *Keeper) ChangeOf(m members.Member) members.Change { return k.watch.ChangeOf(m) }

// LookForChanges examines every device now.
func (k *Keeper) LookForChanges() { k.lookForChanges(true) }

func (k *Keeper) lookForChanges(thorough bool) {
	if !k.Pool.ReadOnlyByChoice() { // such a pool has mended no label, and may have truncated devices
		k.watch.Look(k.Members, thorough)
	}
}

// WatchSilence makes a pool without a server go on without a device that stops answering,
// if it can, and notice one that changes under it. That needs goroutines, whatever the executor.
func (k *Keeper) WatchSilence() {
	for _, task := range k.silenceTasks() {
		jobs.Server{}.Start(task)
	}
}

func (k *Keeper) silenceTasks() []*jobs.Task {
	return []*jobs.Task{k.Jobs.NewWatch("looking for changed devices", func(context.Context, bool) error {
		k.lookForChanges(false)
		return nil
	}), k.Jobs.NewTask("dropping silent devices", func(context.Context, bool) error {
		k.Media.LoseStalled(stallLimit)
		return nil
	})}
}

// Start begins the watches.
func (k *Keeper) Start() {
	health := k.Jobs.NewTask("watching the devices' health", k.HealthWatch())
	for _, task := range append(k.silenceTasks(), health) {
		task.Start()
	}
	k.Media.Patient.Store(health.Started()) // a write may wait for room only if someone will be told
	if k.Reopen == nil {
		return
	}
	var (
		losses         uint32
		next, lastLoss time.Time
	)
	delay := firstRetry
	k.Jobs.NewTask("looking for missing devices", func(ctx context.Context, _ bool) error {
		if now := k.Pool.Losses(); now != losses {
			if delay = min(2*delay, lastRetry); k.Jobs.Since(lastLoss) > 2*lastRetry {
				delay = firstRetry
			}
			losses, lastLoss, next = now, k.Jobs.Now(), k.Jobs.Now().Add(delay)
		}
		if k.Jobs.Now().Before(next) {
			return nil
		}
		job := k.Jobs.Begin(ctx, jobs.Unlisted, jobs.Ordinary, nil)
		defer job.End()
		defer func() { next = k.Jobs.Now().Add(firstRetry) }()
		return k.LookForDevices(job)
	}).Start()
}
