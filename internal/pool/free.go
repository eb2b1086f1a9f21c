package pool

import (
	"context"
	"fmt"

	"dedupvol/allocator"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/segment"
)

const (
	// nearlyFullPercent is where the warnings begin.
	nearlyFullPercent = 90
	// tightRebuildPercent is where they begin while a device is missing. It is lower,
	// since nothing stops writers at the point where the rebuild no longer fits.
	tightRebuildPercent = 80
)

// fillFreeSpace fills in the capacity and the free space. Both count only the devices that
// work, and all the copies that those can hold, so they show the pool as a rebuild would
// leave it.
func (p *Pool) fillFreeSpace(s *Status, l *members.Layout, usage segment.Usage) {
	accounts, spread := p.stores.Accounts, p.stores.Space.Spread()
	open := l.OpenByDevice(l.Fences, nil)
	roomOnOpen := func() int64 { return accounts.RoomIn(l.Capacity(open)) }
	live := usage.LiveBytes - usage.DroppedBytes + usage.MetadataBytes + accounts.MetadataBytes()
	room, devices := roomOnOpen(), len(open)
	free, writable := room-live, room-live
	if len(spread.Absent) > 0 && l.Copies > 1 {
		for _, id := range spread.Absent {
			delete(open, id)
		}
		var used int64
		for _, d := range s.Devices {
			if d.State != "missing" {
				used += d.UsedBytes
			}
		}
		// Until the rebuild, new data may get fewer copies, and old data lacks some.
		writable = min(writable, accounts.RoomIn(allocator.Replicable(open, spread.Least))-used/int64(spread.Least))
		room = min(room, roomOnOpen())
		if free = min(writable, room-live); len(open) < devices {
			// A rebuild leaves the journal's records behind. It has the room of the devices that are left,
			// which is more than before if the missing one was small and they can hold only fewer copies.
			s.RebuildShortfallBytes = max(0, segment.Footprint(usage.LiveBlocks, usage.LiveBytes-usage.DroppedBytes)+accounts.MetadataBytes()-roomOnOpen())
		}
	}
	s.CapacityBytes, s.FreeBytes, s.WritableBytes = space.ForClients(room), space.ForClients(free), space.ForClients(writable)
}

// spaceWarning is a warning about free space. The log gets it when its event is new for its volume, if it has one.
type spaceWarning struct{ event, volume, text string }

func (s *Status) spaceWarnings() (warnings []spaceWarning) {
	const remedy = "put the missing device back, add a device, or delete snapshots or volumes"
	percent := s.CapacityBytes / 100
	switch {
	case s.RebuildShortfallBytes > 0:
		warnings = append(warnings, spaceWarning{"a rebuild does not fit", "",
			fmt.Sprintf("a rebuild does not fit on the devices that are left: they lack room for %v of data; %s", fault.Size(s.RebuildShortfallBytes), remedy)})
	case s.FreeBytes < s.WritableBytes && s.FreeBytes <= percent*(100-tightRebuildPercent):
		warnings = append(warnings, spaceWarning{"writers are taking the room for a rebuild", "",
			fmt.Sprintf("only %v can be written before a rebuild no longer fits; rebuild now, %s", fault.Size(s.FreeBytes), remedy)})
	}
	if s.WritableBytes <= percent*(100-nearlyFullPercent) {
		warnings = append(warnings, spaceWarning{"the pool is nearly full", "",
			fmt.Sprintf("the pool is nearly full (%d%%); delete snapshots or volumes, trim, or add a device", 100-s.WritableBytes/max(1, percent))})
	}
	for i := 0; i < len(warnings) && s.Deleted > 0; i++ {
		warnings[i].text += "; what `dedupvol volume list --deleted` shows still takes space, and is given up before a write is refused"
	}
	return append(warnings, s.quotaWarnings...)
}

// fullnessWatch returns work to repeat, which logs each warning about space as it arises.
func (p *Pool) fullnessWatch() func(context.Context, bool) error {
	var logged map[string]bool
	return func(context.Context, bool) error {
		status, standing := p.Status(), map[string]bool{}
		for _, w := range status.spaceWarnings() {
			if standing[w.event+w.volume] = true; !logged[w.event+w.volume] {
				p.stores.Logger.Warn(w.event, "free_bytes", status.FreeBytes, "capacity_bytes", status.CapacityBytes, "detail", w.text)
			}
		}
		logged = standing
		return nil
	}
}
