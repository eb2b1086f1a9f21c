package migrate

import (
	"dedupvol/allocator"
	"dedupvol/internal/engine/cleaner"
	"dedupvol/internal/engine/layout"
	"dedupvol/internal/engine/scrub"
	"dedupvol/internal/engine/space"
)

// The reports of the pool's other policies, which a release exported from this package.
type (
	GCReport     cleaner.GCReport
	DefragReport layout.DefragReport
	ScrubReport  scrub.ScrubReport
)

// MinWaste returns the least dead space, in bytes, for which a segment of the given
// size is ever cleaned.
func MinWaste(segmentBytes int64) int64 { return space.MinWaste(segmentBytes) }

// Placement says where and how a move writes its survivors.
//
// Deprecated: nothing takes a Placement. It remains because a release exported it.
type Placement struct {
	Devices func(allocator.DeviceID) bool
	Keep    int
	Pace    func()
	Serial  bool
}
