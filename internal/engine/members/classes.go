package members

import (
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/wire"
)

// fields lists a Member's tagged ones.
func (m *Member) fields(f *wire.Fields) {
	wire.Int(f, 1, &m.Class)
	m.unknown.Keep(f)
}

// Classes returns, by class, the devices that wanted accepts and that are open to new data.
func (l *Layout) Classes(wanted func(allocator.DeviceID) bool) (c allocator.Classes) {
	for _, m := range l.Members {
		switch {
		case !wanted(m.ID) || OpenIn(m.Usable(), l.Fences) == 0:
		case m.Class == allocator.SlowClass:
			c.Slow = append(c.Slow, m.ID)
		default:
			c.Fast = append(c.Fast, m.ID)
		}
	}
	return c
}

// Features returns those that a build needs in order to use the devices.
func (l *Layout) Features() []wire.Feature {
	if slices.ContainsFunc(l.Members, func(m Member) bool { return m.Class == allocator.SlowClass }) {
		return []wire.Feature{wire.DeviceClasses}
	}
	return nil
}
