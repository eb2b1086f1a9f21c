package stores

import (
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

// guard lets a pool with copies go on when a device fails.
type guard struct{ stores *Stores }

// CanLose implements media.Guard.
func (g guard) CanLose(id allocator.DeviceID) bool {
	others := func(least media.State) func(allocator.DeviceID) bool {
		return func(other allocator.DeviceID) bool { return other != id && g.stores.Media.State(other) >= least }
	}
	return g.stores.Members.Layout().Redundant() && g.stores.Log != nil && g.stores.holdsAllData(others(media.Behind)) && g.stores.Blobs.BytesBelow(1, others(media.Current)) == 0
}

// holdsAllData reports whether some devices have a copy of every data segment.
func (s *Stores) holdsAllData(devices func(allocator.DeviceID) bool) bool {
	return s.Segments.UsageWhere(devices, func(copies int) bool { return copies == 0 }).Segments == 0
}

// Lost implements media.Guard.
func (g guard) Lost(id allocator.DeviceID, cause error) {
	g.stores.losses.Add(1)
	g.stores.Respread()
	g.stores.Accounts.AddPending(1) // the checkpoint records it, even if no client flushes
	g.stores.Logger.Error("a device has failed, and the pool goes on without it",
		"device", g.stores.Members.Layout().Names(func(other allocator.DeviceID) bool { return other == id }), "cause", cause)
}

// Record implements media.Guard.
func (g guard) Record() error { return g.stores.Members.RecordAbsences() }

// Respread tells the allocator which devices take writes, and how many copies to make.
func (s *Stores) Respread() {
	s.spreading.Lock()
	defer s.spreading.Unlock()
	returning := s.Members.Returning()
	l := s.Members.Layout()
	spread := l.Spread(func(id allocator.DeviceID) bool {
		_, isReturning := returning[id]
		return !isReturning && s.Media.State(id) >= media.Behind
	})
	for _, m := range l.Members {
		s.Media.SetClass(m.ID, m.Class)
		if s.Media.Health(m.ID).Slow && !slices.Contains(spread.Absent, m.ID) && members.OpenIn(m.Usable(), l.Fences) > 0 {
			spread.Slow = append(spread.Slow, m.ID)
		}
	}
	s.Space.SetSpread(spread)
}

// isWhole reports whether the devices that are there hold all that the manifest lists.
func (s *Stores) isWhole(r *members.Roster) bool {
	var missing []allocator.Extent
	complete := map[allocator.DeviceID]bool{}
	for _, m := range s.Members.Layout().Members {
		if m.Device == nil {
			missing = append(missing, allocator.Whole(m.ID))
		} else {
			complete[m.ID] = r.HasLastCheckpoint(m)
		}
	}
	// A device that is behind may or may not have its copy of a run, so that is tried.
	// The manifest's own parts have just been read.
	doubted := func(b *blob.Blob) bool {
		return b.Touches(missing) && b.Strength(func(id allocator.DeviceID) bool { return complete[id] }) == 0
	}
	whole := s.holdsAllData(func(id allocator.DeviceID) bool { return s.Media.State(id) != media.Absent })
	for _, table := range s.Tables() {
		view := table.View()
		whole = whole && view.CanRead(doubted)
		view.Release()
	}
	return whole
}

// VoidReturning marks the copies that the returning devices may lack.
func (s *Stores) VoidReturning() {
	for id, age := range s.Members.Returning() {
		s.Segments.VoidSince(id, segment.Age(age))
	}
}

// Losses returns how often the pool has gone on without a device since it was opened.
func (s *Stores) Losses() uint32 { return s.losses.Load() }
