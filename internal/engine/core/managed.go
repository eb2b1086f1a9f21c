package core

import (
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
)

// Recipe describes a volume that is made in one step, so that no crash can leave a part of it.
type Recipe struct {
	Name      string       `json:"volume"`
	SizeBytes int64        `json:"size_bytes"`
	Note      catalog.Note `json:"note"`
	ReadOnly  bool         `json:"read_only"`
	// Source, if set, is the volume whose present content the new one starts with. It must
	// still have SourceNote, and may not be larger than the new one.
	Source     string       `json:"source"`
	SourceNote catalog.Note `json:"source_note"`
}

// MakeVolume makes a volume by a recipe.
func (c *Core) MakeVolume(r Recipe) error {
	op := catalog.Op{Kind: catalog.Create, Volume: r.Name, SizeBytes: r.SizeBytes, Note: r.Note, Serving: catalog.Serving{ReadOnly: r.ReadOnly}}
	if r.Source == "" {
		return c.Change(op)
	}
	op.Kind, op.Volume, op.NewVolume = catalog.CloneVolume, r.Source, r.Name
	resume := c.settleShrinks([]SnapshotName{{Volume: r.Source}})
	defer resume()
	return c.changeIfNoted(op, r.SourceNote)
}

// ReplaceNote gives a volume a new note, if it still has the old one.
func (c *Core) ReplaceNote(volume string, old, note catalog.Note) error {
	return c.changeIfNoted(catalog.Op{Kind: catalog.SetNote, Volume: volume, Note: note}, old)
}

// changeIfNoted is Change, unless the Op's volume has another note than its caller has seen.
// So a request that comes late, from a program that has been killed and has started again, does nothing.
func (c *Core) changeIfNoted(op catalog.Op, seen catalog.Note) error {
	return c.changeWith(func() ([]catalog.Op, error) {
		v, err := c.catalog.Volume(op.Volume)
		if err == nil && v.Note != seen {
			err = fault.Newf(fault.ErrBusy, "the note of %q has changed since it was read; try again", op.Volume)
		}
		return []catalog.Op{op}, err
	}, nil)
}

// FoundVolume is one volume, with what a later change to it needs.
type FoundVolume struct {
	VolumeInfo
	Seen Seen `json:"seen"`
}

// FindVolume describes the volume of a name, at a cost that does not depend on how many there are.
func (c *Core) FindVolume(name string) (FoundVolume, error) {
	if name == "" { // it would mean the default volume
		return FoundVolume{}, catalog.CheckName(name)
	}
	c.names.Lock()
	defer c.names.Unlock()
	v, err := c.catalog.Volume(name)
	if err != nil {
		return FoundVolume{}, err
	}
	return FoundVolume{c.volumeInfo(v), c.see(&v.Image)}, nil
}
