package migrate

import "dedupvol/allocator"

// Placement says where and how a move writes its survivors.
//
// Deprecated: nothing takes a Placement. It remains because a release exported it.
type Placement struct {
	Devices func(allocator.DeviceID) bool
	Keep    int
	Pace    func()
	Serial  bool
}
