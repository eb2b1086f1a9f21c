package pool

import (
	"context"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/media"
)

// DeviceInfo describes a device.
type DeviceInfo struct {
	Name  string `json:"name"`
	Path  string `json:"path"`
	Class Class  `json:"class"`
	// State is open, draining, drained, partly-closed or missing.
	State     string `json:"state"`
	SizeBytes int64  `json:"size_bytes"`
	UsedBytes int64  `json:"used_bytes"`
	media.Errors
	// Slow says that it answers far more slowly than it used to, and than its kind does. That
	// is a warning, and has nothing to do with its Class.
	Slow bool `json:"slow"`
	// Change says what has happened to the device since the pool opened it: it was deleted,
	// replaced, moved, truncated or overwritten, or has vanished. Normally it is empty.
	Change members.ChangeKind `json:"change"`
	// Serial is in the device's label, and unlike the name is never used again.
	Serial uint64 `json:"-"`
}

// IsAtPath reports whether the pool has the device open, and its path still leads to it.
func (d DeviceInfo) IsAtPath() bool {
	return d.State != "missing" && d.Change != members.Deleted && d.Change != members.Replaced && d.Change != members.Moved
}

// LookForChanges brings each device's Change up to date. A served pool does so every second.
func (p *Pool) LookForChanges() { p.keeper.LookForChanges() }

// Devices lists the devices.
func (p *Pool) Devices() []DeviceInfo { return p.devicesOf(p.stores.Members.Layout()) }

func (p *Pool) devicesOf(l *members.Layout) []DeviceInfo {
	infos := make([]DeviceInfo, len(l.Members))
	for i, m := range l.Members {
		infos[i] = p.deviceInfo(l, m)
	}
	return infos
}

func (p *Pool) deviceInfo(l *members.Layout, m members.Member) DeviceInfo {
	usage := p.stores.Log.Usage(m.ID)
	health := p.stores.Media.Health(m.ID)
	info := DeviceInfo{
		Name: m.Name, Path: m.Path, Class: m.Class, State: "open", SizeBytes: m.SizeBytes,
		UsedBytes: usage.LiveBytes + usage.MetadataBytes + p.stores.Blobs.Bytes(m.ID) + p.stores.Segments.SummaryCopyBytes(m.ID),
		Errors:    health.Errors, Slow: health.Slow, Change: p.keeper.ChangeOf(m).Kind, Serial: m.Serial,
	}
	switch open := members.OpenIn(m.Usable(), l.Fences); {
	case p.stores.Media.State(m.ID) == media.Absent:
		info.State = "missing"
	case l.Migration != nil && l.Migration.IsSource(m.ID):
		info.State = "draining"
	case open == 0:
		info.State = "drained"
	case open < m.Usable().Bytes():
		info.State = "partly-closed"
	}
	return info
}

// AddDevice makes a device part of the pool, which then owns it. The empty
// name becomes the next of dev1, dev2 and so on.
func (p *Pool) AddDevice(given Member, name string) (DeviceInfo, error) {
	m, err := run(context.Background(), p, jobs.Unlisted, nil, func(job *jobs.Job) (members.Member, error) { return p.drainer.AddDevice(job, given, name) })
	if err != nil {
		return DeviceInfo{}, err
	}
	return p.deviceInfo(p.stores.Members.Layout(), m), nil
}

// OnlineDevice takes a missing device back from a path or, if that is empty, from wherever it
// was. Of a device that is there, it notes the new path.
func (p *Pool) OnlineDevice(ctx context.Context, name, path string) error {
	job := p.stores.Jobs.Begin(ctx, jobs.Unlisted, jobs.Ordinary, nil)
	defer job.End()
	return p.keeper.OnlineDevice(job, name, path)
}

// Protect catches up the devices that have come back, and makes the copies that are lacking.
// A server also does so by itself.
func (p *Pool) Protect(ctx context.Context, progress Progress) error {
	job := p.stores.Jobs.Begin(ctx, "copies", jobs.Ordinary, progress)
	defer job.End()
	return p.protector.Protect(job)
}

// ReopenDevice lets the pool use again what was drained of a device.
func (p *Pool) ReopenDevice(name string) error {
	job := p.stores.Jobs.Begin(context.Background(), jobs.Unlisted, jobs.Ordinary, nil)
	defer job.End()
	return p.drainer.ReopenDevice(job, name)
}

// ClearErrors forgets the error counts of some devices, and accepts their present speed.
func (p *Pool) ClearErrors(names []string) error { return p.keeper.ClearErrors(names) }

// RemoveDevices drains some devices if need be, and takes them out of the pool.
// None of them receives the data of another.
func (p *Pool) RemoveDevices(ctx context.Context, names []string, progress Progress) (MigrationStatus, error) {
	return run(ctx, p, jobs.Unlisted, nil, func(job *jobs.Job) (MigrationStatus, error) { return p.drainer.RemoveDevices(job, names, progress) })
}

// ResizeDevice grows a device, or shrinks it by draining its tail.
func (p *Pool) ResizeDevice(ctx context.Context, name string, size int64, progress Progress) (MigrationStatus, error) {
	return run(ctx, p, jobs.Unlisted, nil, func(job *jobs.Job) (MigrationStatus, error) { return p.drainer.ResizeDevice(job, name, size, progress) })
}

// PlanMigration says what a migration would move, and changes nothing.
func (p *Pool) PlanMigration(ctx context.Context, request Migration) (MigrationStatus, error) {
	return run(ctx, p, jobs.Unlisted, nil, func(job *jobs.Job) (MigrationStatus, error) { return p.drainer.PlanMigration(job, request) })
}

// StartMigration records a migration durably. In a server it also begins to run.
func (p *Pool) StartMigration(ctx context.Context, request Migration) (MigrationStatus, error) {
	return run(ctx, p, jobs.Unlisted, nil, func(job *jobs.Job) (MigrationStatus, error) { return p.drainer.StartMigration(job, request) })
}

// WaitMigration returns when the migration has ended, and runs it if nothing else does.
func (p *Pool) WaitMigration(ctx context.Context, progress Progress) (MigrationStatus, error) {
	return run(ctx, p, jobs.Unlisted, nil, func(job *jobs.Job) (MigrationStatus, error) { return p.drainer.WaitMigration(job, progress) })
}

// MigrationStatus describes the present or last migration.
func (p *Pool) MigrationStatus() MigrationStatus { return p.drainer.MigrationStatus() }

// CancelMigration stops the migration and opens again what it had closed.
func (p *Pool) CancelMigration() error { return p.drainer.CancelMigration() }
