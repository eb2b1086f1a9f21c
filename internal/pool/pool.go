// Package pool is the front of the engine: it opens and closes a pool of
// deduplicated volumes, and has one short method for each operation. All are
// safe for concurrent use.
//
// Invariants:
//   - A Pool keeps no state of its own: each piece belongs to the package that it
//     calls.
//   - A Disk that an operation opens for itself is closed before the operation returns.
package pool

import (
	"context"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/check"
	"dedupvol/internal/engine/cleaner"
	"dedupvol/internal/engine/copies"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/layout"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/presence"
	"dedupvol/internal/engine/scrub"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/engine/tiers"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/datacache"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/migrate"
)

// The kinds of error, for errors.Is.
var (
	ErrInvalid          = fault.ErrInvalid
	ErrNotFound         = fault.ErrNotFound
	ErrExists           = fault.ErrExists
	ErrBusy             = fault.ErrBusy
	ErrIncomplete       = fault.ErrIncomplete
	ErrReadOnly         = fault.ErrReadOnly
	ErrNoSpace    error = syscall.ENOSPC
	ErrDamaged          = wire.ErrDamaged
	ErrNoLabel          = label.ErrNone
)

const (
	// BlockSize is the unit of deduplication.
	BlockSize = block.Size
	// MaxVolumeBytes is the largest volume.
	MaxVolumeBytes = catalog.MaxVolumeBytes
	// MinDeviceBytes is the smallest device. A pool needs twice that in all.
	MinDeviceBytes = members.MinDeviceBytes
	// DefaultDataCacheBytes is taken only if some device has no page cache.
	DefaultDataCacheBytes = stores.DefaultDataCacheBytes
	// NoDataCache, as Options.DataCacheBytes, turns the cache off.
	NoDataCache = -1
	// MinDataCacheBytes is the smallest cache that works.
	MinDataCacheBytes = 128 << 10
	// MaxDataCacheBytes is the largest.
	MaxDataCacheBytes = datacache.MaxBytes
	// MaxCopies is the most that a pool can keep.
	MaxCopies = allocator.MaxCopies
	// TailBytes is the memory that Options.Tail needs.
	TailBytes = segment.MaxTailBytes
	// DefaultCacheBytes holds the block map of 16 GiB of volume.
	DefaultCacheBytes = stores.DefaultCacheBytes
)

// The types that the operations take and give, from the packages that own them.
type (
	Config          = stores.Config
	Options         = stores.Options
	Disk            = core.Disk
	Extent          = core.Extent
	VolumeInfo      = core.VolumeInfo
	SnapshotInfo    = core.SnapshotInfo
	SnapshotName    = core.SnapshotName
	PoolID          = label.PoolID
	RollID          = label.RollID
	Member          = members.Offer
	Roster          = members.Roster
	Range           = members.Range
	Owner           = space.Owner
	Job             = jobs.Status
	Progress        = jobs.Progress
	CheckReport     = check.Report
	Finding         = check.Finding
	Migration       = migrate.Migration
	MigrationStatus = migrate.MigrationStatus
	GCReport        = cleaner.GCReport
	DefragReport    = layout.DefragReport
)

// DeviceChanged is the kind of finding for a device that has changed under the pool.
const DeviceChanged = check.DeviceChanged

// CheckName says why a text cannot name a volume, snapshot or device.
func CheckName(name string) error { return catalog.CheckName(name) }

// Label says which pool a device belongs to.
type Label struct {
	PoolID     string `json:"pool_id"`
	DeviceName string `json:"device_name"`
	SizeBytes  int64  `json:"size_bytes"`
}

// ReadLabel returns a device's label, or ErrNoLabel.
func ReadLabel(d device.Device) (Label, error) {
	l, err := label.Read(d)
	return Label{l.Pool.String(), l.Name, l.SizeBytes}, err
}

// ReadRoster reads the label areas of some devices, and does not close them.
func ReadRoster(devices []Member) (*Roster, error) { return members.NewRoster(devices, nil) }

// Pool is an open pool.
type Pool struct {
	stores    *stores.Stores
	core      *core.Core
	keeper    *presence.Keeper
	surveyor  *space.Surveyor
	mover     *mover.Mover
	cleaner   *cleaner.Cleaner
	scrubber  *scrub.Scrubber
	arranger  *layout.Arranger
	protector *copies.Protector
	balancer  *tiers.Balancer
	drainer   *migrate.Drainer
	checker   *check.Checker
}

// Create makes a pool of devices, named dev1, dev2 and so on. It does not look
// at what they held, and does not close them.
func Create(devices []Member, c Config) error { return stores.Create(devices, c) }

// Open opens the pool that some devices, in any order, make up. The pool closes
// them all, on failure too.
func Open(devices []Member, o Options) (*Pool, error) {
	return open(devices, o, func(m core.Maintenance) core.Maintenance { return m })
}

// open puts the engine together. wrap lets a simulation come between the core and its maintenance.
func open(devices []Member, o Options, wrap func(core.Maintenance) core.Maintenance) (_ *Pool, err error) {
	defer func() {
		if err != nil && o.Tail != nil {
			o.Tail.Release(true)
		}
	}()
	s, opening, err := stores.Open(devices, o)
	if err != nil {
		return nil, err
	}
	c, err := core.New(s, opening)
	if err != nil {
		s.Jobs.Stop()
		_ = s.Members.Close() // nothing was written that has not been synced
		return nil, err
	}
	p := &Pool{stores: s, core: c, surveyor: space.NewSurveyor(s.Accounts, c)}
	p.keeper = &presence.Keeper{
		Core: c, Pool: s, Media: s.Media, Members: s.Members, Space: s.Space, Log: s.Log, Accounts: s.Accounts, Jobs: s.Jobs, Logger: s.Logger, Reopen: o.Reopen,
	}
	p.wireRelocation(o.PortionRecords)
	p.checker = check.NewChecker(c, s, p.keeper, p.surveyor, p.cleaner)
	if c.Start(wrap(p.cleaner), p.keeper.ReadmitReturning); s.Writable() == nil {
		p.keeper.Start()
		p.startRelocation()
		s.Jobs.NewTask("watching the free space", p.fullnessWatch()).Start()
	}
	return p, nil
}

// Close makes everything durable and closes the devices. A migration stops, to
// resume when the pool is next served.
func (p *Pool) Close() error { return p.core.Close() }

// Continuity returns a token that stays the same from one opening of a pool to the next,
// unless a write that was answered may have been lost in between.
func (p *Pool) Continuity() string { return p.core.Continuity() }

// run does work as a job that an operator waits for.
func run[R any](ctx context.Context, p *Pool, kind jobs.Kind, progress Progress, work func(*jobs.Job) (R, error)) (R, error) {
	job := p.stores.Jobs.Begin(ctx, kind, jobs.Ordinary, progress)
	defer job.End()
	return work(job)
}
