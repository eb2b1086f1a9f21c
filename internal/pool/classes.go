package pool

import (
	"context"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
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

// FollowClasses moves data and metadata to the class that they belong in. A pool with background
// work does so there, and returns at once.
func (p *Pool) FollowClasses(ctx context.Context, progress Progress) error {
	job := p.stores.Jobs.Begin(ctx, "classes", jobs.Ordinary, progress)
	defer job.End()
	return p.balancer.Follow(job)
}
