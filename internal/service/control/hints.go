package control

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"dedupvol/internal/pool"
	"dedupvol/internal/suggest"
)

// namer is a request with names in it that may be mistyped.
type namer interface {
	// hint returns a suggestion to end a message with, or "".
	hint(*pool.Pool) string
}

// advise suggests one of the names, or else the command that lists them.
func advise(typed string, names []string, listing string) string {
	if typed == "" || slices.Contains(names, typed) {
		return ""
	}
	return cmp.Or(suggest.Hint(typed, names), " (see `dedupvol "+listing+"`)")
}

func (e Export) hint(p *pool.Pool) string {
	var names []string
	for _, volume := range p.Volumes() {
		names = append(names, volume.Name)
	}
	if !slices.Contains(names, e.Volume) && slices.ContainsFunc(p.Deleted(), func(d pool.DeletedInfo) bool { return d.Name == e.Volume }) {
		return " (`dedupvol volume undelete " + e.Volume + "` brings it back)"
	}
	if e.Snapshot == "" || !slices.Contains(names, e.Volume) {
		return advise(e.Volume, names, "volume list")
	}
	snapshots, _ := p.Snapshots(e.Volume)
	names = nil
	for _, snapshot := range snapshots {
		names = append(names, snapshot.Name)
	}
	return advise(e.Snapshot, names, "snapshot list")
}

func (c Changes) hint(p *pool.Pool) string { return cmp.Or(c.Export.hint(p), c.Since.hint(p)) }

func (e Exports) hint(p *pool.Pool) (hint string) {
	for _, export := range e.List {
		hint = cmp.Or(hint, Export{Volume: export.Volume}.hint(p)) // the snapshots may be yet to be made
	}
	return hint
}

func (v Volumes) hint(p *pool.Pool) (hint string) {
	for _, name := range v.Names {
		hint = cmp.Or(hint, Export{Volume: name}.hint(p))
	}
	return hint
}

func (d Device) hint(p *pool.Pool) string {
	var names []string
	for _, info := range p.Devices() {
		if info.Path == d.Name {
			return " (that path is the device " + info.Name + ")"
		}
		names = append(names, info.Name)
	}
	return advise(d.Name, names, "device list")
}

func (m Migration) hint(p *pool.Pool) (hint string) {
	for _, name := range slices.Concat(m.From, m.To) {
		hint = cmp.Or(hint, Device{name}.hint(p))
	}
	return hint
}

// salvageable says what can be had of a volume that cannot be opened. It names the
// snapshots, since a pool that lacks a device does not list them without a server.
func salvageable(p *pool.Pool, volume string) string {
	const mostNamed = 10
	snapshots, _ := p.Snapshots(volume) // a volume that is gone has none
	if len(snapshots) == 0 {
		return fmt.Sprintf("it has no snapshot, but `dedupvol volume export --salvage %s FILE` copies what is left of it", volume)
	}
	var names []string
	for _, s := range slices.Backward(snapshots[max(0, len(snapshots)-mostNamed):]) {
		names = append(names, Export{s.Volume, s.Name}.String())
	}
	advice := fmt.Sprintf("`dedupvol volume export --salvage %s FILE` copies what is left of the newest", names[0])
	if len(names) > 1 {
		advice += ", and before that come " + strings.Join(names[1:], ", ")
	}
	return advice
}
