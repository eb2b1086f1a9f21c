package control

import (
	"cmp"

	"dedupvol/internal/pool"
)

// The operations on snapshots.
const (
	ListSnapshots  Op[Export, []pool.SnapshotInfo] = "snapshot list"
	CreateSnapshot Op[Export, pool.SnapshotInfo]   = "snapshot create"
	DeleteSnapshot Op[Export, None]                = "snapshot delete"
	Rollback       Op[Export, pool.VolumeInfo]     = "snapshot rollback"
	Clone          Op[NewName, pool.VolumeInfo]    = "snapshot clone"
)

func (s *Service) registerSnapshots() {
	p := s.pool
	handle(s, ListSnapshots, settles, func(c *call, e Export) ([]pool.SnapshotInfo, error) {
		refreshErr := s.refresh(c)
		snapshots, err := p.Snapshots(e.Volume)
		return snapshots, cmp.Or(refreshErr, err)
	})
	handle(s, CreateSnapshot, logged, func(_ *call, e Export) (pool.SnapshotInfo, error) {
		return p.CreateSnapshot(e.Volume, e.Snapshot)
	})
	handle(s, DeleteSnapshot, logged|settles, func(_ *call, e Export) (None, error) {
		return None{}, p.DeleteSnapshot(e.Volume, e.Snapshot)
	})
	handle(s, Rollback, logged|settles, func(_ *call, e Export) (pool.VolumeInfo, error) {
		err := p.Rollback(e.Volume, e.Snapshot)
		return s.volumeInfo(e.Volume), err
	})
	handle(s, Clone, logged, func(_ *call, n NewName) (pool.VolumeInfo, error) {
		err := p.Clone(n.Volume, n.Snapshot, n.Name)
		return s.volumeInfo(n.Name), err
	})
}
