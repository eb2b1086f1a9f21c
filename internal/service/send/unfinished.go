package send

import (
	"bytes"
	"context"
	"slices"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/content"
)

// A send from A to B that is cut short leaves the target a mixture of the two. While the
// pool has B, a send from A to C can still make it right: it allows B's content in the
// check, and also writes wherever B differs from C.

// unfinished is an open snapshot whose send from the same base was cut short.
type unfinished struct {
	*pool.Disk
	reach int64 // the size of the smallest of it, the base and the new snapshot
}

// openUnfinished leaves out a snapshot that cannot be opened. The check then treats that
// like any other doubt about a snapshot that is gone.
func (s Source) openUnfinished(ctx context.Context, ids []string) (opened []unfinished) {
	for _, id := range ids {
		if id == s.Disk.ID() {
			continue
		}
		disk, err := s.Pool.OpenDiskByID(id)
		if err != nil {
			continue
		}
		size, err := disk.Size()
		if err != nil {
			disk.Close()
			continue
		}
		disk.ScanUntil(ctx)
		opened = append(opened, unfinished{disk, min(size, s.SharedBytes())})
	}
	return opened
}

// toWrite yields what the send writes, as far as both the base and the new snapshot reach.
func (b *baseCheck) toWrite() content.Extents {
	all := b.Changed()
	for _, u := range b.unfinished {
		all = content.Union(all, b.Disk.Changed(u.Disk, 0, u.reach), content.Between(0, b.SharedBytes()))
	}
	return all
}

// isAllowed reports whether the target may hold parts of the snapshot with an ID.
func (b *baseCheck) isAllowed(id string) bool {
	return id == b.Since.ID() || id == b.Disk.ID() || slices.ContainsFunc(b.unfinished, func(u unfinished) bool { return u.ID() == id })
}

// allowUnfinished adds to an expectation what the unfinished sends may have written there.
func (b *baseCheck) allowUnfinished(e *Expectation) error {
	for _, u := range b.unfinished {
		if e.Offset >= u.reach {
			continue
		}
		written := bytes.Clone(e.Data) // past the snapshot's end, its send left the base alone
		if _, err := u.ReadAt(written[:min(int64(len(written)), u.reach-e.Offset)], e.Offset); err != nil {
			return err
		}
		if !bytes.Equal(written, e.Data) {
			e.Unfinished = append(e.Unfinished, written)
		}
	}
	return nil
}
