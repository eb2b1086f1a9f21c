package catalog

import (
	"cmp"

	"dedupvol/internal/fault"
)

// Note is what a program that manages a volume, such as the CSI driver, keeps with it. The
// pool does not read it. A clone or a replica does not inherit it, so it also tells such a
// program which volumes are its own.
type Note string

// MaxNoteBytes is the longest Note.
const MaxNoteBytes = 2048

func (n Note) check() error {
	if len(n) > MaxNoteBytes {
		return fault.Newf(fault.ErrInvalid, "a note of %d bytes is too long; the limit is %d", len(n), MaxNoteBytes)
	}
	return nil
}

// equip gives a new volume the settings of the Op that made it.
func (v *Volume) equip(op Op) {
	v.Note, v.Serving = op.Note, op.Serving
	v.noteProtection()
}

func (c *Catalog) prepareVolumeClone(op Op, source *Volume) (func() error, error) {
	var misfit error
	switch {
	case op.SizeBytes < source.SizeBytes:
		misfit = fault.Newf(fault.ErrInvalid, "a clone of %q needs at least its %d bytes", source.Name, source.SizeBytes)
	case op.SizeBytes > source.SizeBytes && source.Overhang: // the clone would show what the shrink has cut off
		misfit = fault.Newf(fault.ErrBusy, "cannot make a larger clone of %q until its shrink has ended", source.Name)
	}
	return func() error {
		return c.withSnapshotOf(&source.Image, func(s *Image) error {
			clone, err := c.clone(s, op)
			if err == nil {
				clone.SizeBytes = op.SizeBytes
				clone.equip(op)
			}
			return err
		})
	}, cmp.Or(c.checkUnused(op.NewVolume), refuseIfReplica("clone the head of", source), CheckSize(op.SizeBytes), op.Note.check(), misfit)
}
