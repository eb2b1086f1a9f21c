package pool

import (
	"context"
	"fmt"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/fault"
)

type (
	// Class says whether a device is fast or slow.
	Class = allocator.Class
	// Pin says on which class of devices a volume is kept. It is a part of Serving.
	Pin = catalog.Pin
)

// The classes of devices, and the pins of volumes.
const (
	FastClass  = allocator.FastClass
	SlowClass  = allocator.SlowClass
	Unpinned   = catalog.Unpinned
	PinnedFast = catalog.PinnedFast
	PinnedSlow = catalog.PinnedSlow
)

// SetDeviceClass changes a device's class. The data follows as FollowClasses describes.
func (p *Pool) SetDeviceClass(ctx context.Context, name string, class Class, progress Progress) error {
	job := p.stores.Jobs.Begin(ctx, jobs.Unlisted, jobs.Ordinary, nil)
	defer job.End()
	if err := p.balancer.SetClass(job, name, class); err != nil {
		return err
	}
	return p.FollowClasses(ctx, progress)
}

// CreateServedVolume makes an empty volume that has its class, quota and limits from the start.
func (p *Pool) CreateServedVolume(name string, size int64, s Serving) error {
	return p.core.Change(catalog.Op{Kind: catalog.Create, Volume: name, SizeBytes: size, Serving: s})
}

// FollowClasses moves data and metadata to the class that they belong in. A pool with background
// work does so there, and returns at once.
func (p *Pool) FollowClasses(ctx context.Context, progress Progress) error {
	job := p.stores.Jobs.Begin(ctx, "classes", jobs.Ordinary, progress)
	defer job.End()
	return p.balancer.Follow(job)
}

// ClassUse adds up the devices of one class. It counts every copy.
type ClassUse struct {
	Devices   int   `json:"devices"`
	SizeBytes int64 `json:"size_bytes"`
	UsedBytes int64 `json:"used_bytes"`
}

// Classes says how a pool uses its fast and its slow devices.
type Classes struct {
	Fast ClassUse `json:"fast"`
	Slow ClassUse `json:"slow"`
	// Mixed says that devices of both classes take data. Otherwise the next four are zero.
	Mixed bool `json:"mixed"`
	// FastCapacityBytes is how much data the fast devices can hold besides the metadata, and
	// FastFreeBytes how much can be written before the log goes to slow devices. Both count one copy.
	FastCapacityBytes int64 `json:"fast_capacity_bytes"`
	FastFreeBytes     int64 `json:"fast_free_bytes"`
	// SlowLogCopies is how many copies of all new data go to slow devices, for lack of fast ones.
	SlowLogCopies int `json:"slow_log_copies"`
	// StrandedBytes is what the volumes that are pinned to fast devices have found no room for there.
	StrandedBytes int64 `json:"stranded_bytes"`
	// These count what has moved to slow devices and to fast ones since the pool was opened.
	DemotedBytes  int64 `json:"demoted_bytes"`
	PromotedBytes int64 `json:"promoted_bytes"`
}

// fillClasses needs the devices to have been filled in.
func (p *Pool) fillClasses(s *Status) {
	spread, room := p.stores.Space.Spread(), p.balancer.FastRoom()
	c := &s.Classes
	c.DemotedBytes, c.PromotedBytes = p.balancer.Demoted.Load(), p.balancer.Promoted.Load()
	for _, d := range s.Devices {
		use := &c.Fast
		if d.Class == SlowClass {
			use = &c.Slow
		}
		use.Devices, use.SizeBytes, use.UsedBytes = use.Devices+1, use.SizeBytes+d.SizeBytes, use.UsedBytes+d.UsedBytes
	}
	if c.Mixed = spread.Classes.Mixed(); c.Mixed {
		c.FastCapacityBytes, c.FastFreeBytes, c.StrandedBytes = room.Capacity, room.Free, p.balancer.Stranded.Load()
		c.SlowLogCopies = spread.Wanted - spread.Classes.FastCopies(allocator.FastTier, spread.Wanted)
	}
	if c.StrandedBytes > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%v of the volumes that are pinned to fast devices find no room there; "+
			"add a fast device, or run `dedupvol volume set VOLUME --class auto`", fault.Size(c.StrandedBytes)))
	}
}
