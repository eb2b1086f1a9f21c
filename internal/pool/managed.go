package pool

import (
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
)

// The types for programs that manage volumes, such as the CSI driver.
type (
	Note        = catalog.Note
	Recipe      = core.Recipe
	FoundVolume = core.FoundVolume
)

// MakeVolume makes a volume in one step: empty, or as a clone of another's present content.
func (p *Pool) MakeVolume(r Recipe) error { return p.core.MakeVolume(r) }

// ReplaceNote gives a volume a new note. It fails with ErrBusy unless the volume has the old one.
func (p *Pool) ReplaceNote(volume string, old, note Note) error {
	return p.core.ReplaceNote(volume, old, note)
}

// FindVolume describes one volume.
func (p *Pool) FindVolume(name string) (FoundVolume, error) { return p.core.FindVolume(name) }

// ID returns the pool's identity, as Status shows it.
func (p *Pool) ID() string { return p.stores.PoolID.String() }
