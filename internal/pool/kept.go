package pool

import (
	"context"
	"time"

	"dedupvol/internal/engine/core"
)

// DeletedInfo describes what is kept of one deletion, rollback or shrink.
type DeletedInfo = core.DeletedInfo

// SetKeepDeleted says for how long what deletions, rollbacks and shrinks take is kept. 0 keeps nothing.
func (p *Pool) SetKeepDeleted(d time.Duration) error { return p.core.SetKeepDeleted(d) }

// Deleted lists what can be undeleted, oldest first.
func (p *Pool) Deleted() []DeletedInfo { return p.core.Deleted() }

// Undelete brings back what is kept, as core.Core.Undelete describes.
func (p *Pool) Undelete(name, newName string) (volume string, err error) {
	return p.core.Undelete(name, newName)
}

// GiveUp deletes for good what is kept under an ID or a name.
func (p *Pool) GiveUp(name string) error { return p.core.GiveUp(name) }

// DataBeyond returns how many of a volume's bytes from an offset on are not holes.
func (p *Pool) DataBeyond(ctx context.Context, volume string, off int64) (bytes int64, err error) {
	err = p.withDisks([]string{volume}, func(disks []*Disk) error {
		disks[0].ScanUntil(ctx)
		size, _ := disks[0].Size()
		for e, err := range disks[0].Mapped(min(off, size), max(0, size-off)) {
			if err != nil {
				return err
			}
			bytes += e.Length
		}
		return nil
	})
	return bytes, err
}

// fillDeleted fills in what is kept of deletions.
func (p *Pool) fillDeleted(s *Status) {
	s.KeepDeletedSeconds = int64(p.stores.Settings().KeepDeleted / time.Second)
	for _, d := range p.Deleted() {
		s.Deleted, s.DeletedBytes = s.Deleted+1, s.DeletedBytes+d.ReferencedBytes
	}
}
