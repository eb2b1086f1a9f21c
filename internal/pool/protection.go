package pool

import (
	"fmt"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/media"
)

// ErrLeftBehind is the ErrIncomplete of devices that the pool has gone on without.
var ErrLeftBehind = members.ErrLeftBehind

// WatchSilence makes the pool drop a device that stops answering, if the others hold
// everything. A pool with background work does so without this call.
func (p *Pool) WatchSilence() { p.keeper.WatchSilence() }

// Inspecting reports whether Options.Inspect has made the pool refuse all writes.
func (p *Pool) Inspecting() bool { return p.stores.Inspecting() }

// fillProtection fills in the number of copies, and the bytes that have too few.
func (p *Pool) fillProtection(s *Status, l *members.Layout) {
	c := p.stores
	s.Copies = l.Copies
	atLeast := func(state media.State) func(allocator.DeviceID) bool {
		return func(id allocator.DeviceID) bool { return c.Media.State(id) >= state }
	}
	s.UnderprotectedBytes = c.Log.BytesBelow(l.Copies, atLeast(media.Returning)) + c.Blobs.BytesBelow(l.Copies, atLeast(media.Current))
	if s.UnderprotectedBytes == 0 && l.Copies > 1 {
		s.UnderprotectedBytes = p.unsettledBytes(l, atLeast(media.Returning))
	}
}

// unsettledBytes returns a token amount, so that the status does not show a pool as
// fully protected while it could not yet lose a device. That is so while a segment
// without live blocks has too few copies and is not yet freed, and while new copies wait
// for their checkpoint.
func (p *Pool) unsettledBytes(l *members.Layout, readable func(allocator.DeviceID) bool) int64 {
	pages := p.stores.Segments.UsageWhere(readable, func(copies int) bool { return copies < l.Copies }).Segments
	surplus := p.stores.Segments.UsageWhere(readable, func(copies int) bool { return copies > l.Copies })
	if p.protector.Protecting() && surplus.Segments == 0 {
		pages++
	}
	return pages * allocator.PageBytes
}

func (p *Pool) protectionWarnings(s *Status, l *members.Layout) (warnings []string) {
	c := p.stores
	if c.Options.Degraded {
		return nil
	}
	rebuilding, another := false, "add a device"
	if i := slices.IndexFunc(s.Devices, func(d DeviceInfo) bool { return d.State == "drained" }); i >= 0 {
		another += " or run `dedupvol device reopen " + s.Devices[i].Name + "`"
	}
	for i, m := range l.Members {
		lost := c.Media.Health(m.ID).Lost
		switch {
		case s.Devices[i].State == "missing":
			cause, advice := "", "`dedupvol device remove "+m.Name+"` makes its copies again on the others"
			if lost != nil {
				cause = fmt.Sprintf(" (%v)", lost)
			}
			if c.Space.Spread().Devices < l.Copies {
				advice = another + ", and then " + advice
			}
			warnings, rebuilding = append(warnings, fmt.Sprintf("%s is missing%s; put it back, or %s; if it is back under another name, run `dedupvol device online %[1]s PATH`",
				m.Name, cause, advice)), true
		case p.keeper.ChangeOf(m).Kind != "":
			warnings = append(warnings, p.keeper.ChangeOf(m).String())
		default:
			warnings = append(warnings, p.healthWarnings(m)...)
		}
	}
	if err := p.keeper.Refusal(); err != nil && rebuilding {
		warnings = append(warnings, err.Error())
	}
	if s.UnderprotectedBytes > 0 {
		warning := fmt.Sprintf("%v have fewer than %d copies", fault.Size(s.UnderprotectedBytes), l.Copies)
		switch {
		case rebuilding:
		case c.Space.Spread().Devices < l.Copies:
			warning += "; " + another
		default:
			warning += fmt.Sprintf("; a server makes them as space allows, and so does `dedupvol pool set --copies %d`", l.Copies)
		}
		warnings = append(warnings, warning)
	}
	return warnings
}
