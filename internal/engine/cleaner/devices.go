package cleaner

import (
	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
)

// CleanOn runs one pass over the segments on some devices, and reports whether it gained
// anything. No writer waits for it, so it leaves those that are nearly full.
func (c *Cleaner) CleanOn(job *jobs.Job, devices func(allocator.DeviceID) bool) (bool, error) {
	pass := c.cleaning(devices)
	pass.wasteBytes, pass.to.Pace = c.env.Segments.SegmentBytes()/8, job.Pacer()
	return c.clean(job, pass)
}
