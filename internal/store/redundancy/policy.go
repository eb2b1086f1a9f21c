package redundancy

import (
	"dedupvol/allocator"
	"dedupvol/internal/fault"
)

// Policy is how much protection a pool gives its data.
type Policy struct {
	// Copies is how many copies of everything the pool is to keep. Assured is how many
	// new data gets even if space is short. It is lower while copies are being made.
	Copies, Assured int
}

// Check returns an error unless a pool with that many devices can follow the policy.
func (p Policy) Check(devices int) error {
	switch {
	case p.Copies < 1 || p.Copies > allocator.MaxCopies:
		return fault.Newf(fault.ErrInvalid, "a pool keeps from 1 to %d copies, not %d", allocator.MaxCopies, p.Copies)
	case devices < p.Copies:
		return fault.Newf(fault.ErrInvalid, "%d copies need as many devices to lie on, and there would be %d", p.Copies, devices)
	}
	return nil
}

// Redundant reports whether the pool is meant to outlive a device.
func (p Policy) Redundant() bool { return p.Copies > 1 }

// Capacity returns how many bytes fit into so much space on each device, with all the
// protection that the policy asks for and that many devices can give.
func (p Policy) Capacity(space map[allocator.DeviceID]int64) int64 {
	return allocator.Replicable(space, max(1, min(p.Copies, len(space))))
}

// Spread tells the allocator how many copies new data gets, given how many devices that are
// open to new data work, and how many are out. Each one that is out lowers the least number
// by one, so that the pool stays writable.
func (p Policy) Spread(working, out int) allocator.Spread {
	wanted := max(1, min(p.Copies, working))
	return allocator.Spread{Least: max(1, min(p.Copies-out, p.Assured, wanted)), Wanted: wanted, Devices: working}
}

// Misfit reports whether data of some strength has less protection than new data gets, or
// more than the policy asks for, and so should be written again.
func (p Policy) Misfit(strength int, s allocator.Spread) bool {
	return strength < s.Wanted || strength > p.Copies
}
