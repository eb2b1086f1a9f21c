package control

import (
	"cmp"

	"dedupvol/internal/pool"
)

// The operations on snapshots.
const (
	ListSnapshots   Op[Export, []pool.SnapshotInfo]  = "snapshot list"
	CreateSnapshot  Op[Export, pool.SnapshotInfo]    = "snapshot create"
	CreateSnapshots Op[Exports, []pool.SnapshotInfo] = "snapshot create together"
	DeleteSnapshot  Op[Identity, None]               = "snapshot delete"
	HoldSnapshot    Op[Export, None]                 = "snapshot hold"
	ReleaseSnapshot Op[Export, None]                 = "snapshot release"
	Rollback        Op[Identity, pool.VolumeInfo]    = "snapshot rollback"
	Clone           Op[NewName, pool.VolumeInfo]     = "snapshot clone"
	// WouldFree gives the bytes that deleting some snapshots together would free.
	WouldFree Op[Exports, int64] = "snapshot would free"
)

// Exports lists volumes or snapshots.
type Exports struct {
	List []Export `json:"exports"`
}

func (s *Service) registerSnapshots() {
	p := s.pool
	handle(s, Identify, 0, s.identify)
	handle(s, Appraise, 0, s.appraise)
	handle(s, ReadLabel, 0, s.readLabel)
	handle(s, CheckDestination, settles, s.checkDestination)
	handle(s, sendSnapshot, 0, s.send)
	handle(s, ListSnapshots, settles, func(c *call, e Export) ([]pool.SnapshotInfo, error) {
		refreshErr := p.Refresh(c.ctx)
		list, err := p.Snapshots(e.Volume)
		return list, cmp.Or(refreshErr, err)
	})
	handle(s, CreateSnapshot, logged, func(_ *call, e Export) (pool.SnapshotInfo, error) {
		return p.CreateSnapshot(e.Volume, e.Snapshot)
	})
	handle(s, CreateSnapshots, logged, func(_ *call, exports Exports) ([]pool.SnapshotInfo, error) {
		names := make([]pool.SnapshotName, len(exports.List))
		for i, e := range exports.List {
			names[i] = pool.SnapshotName{Volume: e.Volume, Name: e.Snapshot}
		}
		return p.CreateSnapshots(names)
	})
	handle(s, DeleteSnapshot, logged|settles, func(_ *call, meant Identity) (None, error) {
		return None{}, s.ifUnchanged(meant, p.DeleteSnapshot)
	})
	handle(s, SnapshotAll, logged, s.snapshotAll)
	handle(s, deleteSnapshots, logged|settles, s.deleteSnapshots)
	handle(s, HoldSnapshot, logged, func(_ *call, e Export) (None, error) {
		return None{}, p.HoldSnapshot(e.Volume, e.Snapshot, true)
	})
	handle(s, ReleaseSnapshot, logged, func(_ *call, e Export) (None, error) {
		return None{}, p.HoldSnapshot(e.Volume, e.Snapshot, false)
	})
	handle(s, Rollback, logged|settles, func(_ *call, meant Identity) (pool.VolumeInfo, error) {
		err := s.ifUnchanged(meant, p.Rollback)
		return s.volumeInfo(meant.Volume), err
	})
	handle(s, Clone, logged, func(_ *call, n NewName) (pool.VolumeInfo, error) {
		err := p.CloneWithQuota(n.Volume, n.Snapshot, n.Name, *cmp.Or(n.QuotaBytes, new(int64)))
		return s.volumeInfo(n.Name), err
	})
	handle(s, WouldFree, queries, func(c *call, exports Exports) (int64, error) {
		names := make([]string, len(exports.List))
		for i, e := range exports.List {
			names[i] = e.String()
		}
		return p.WouldFree(c.ctx, names)
	})
}

// ifUnchanged acts on a snapshot, unless its name has come to mean another.
func (s *Service) ifUnchanged(meant Identity, act func(volume, snapshot string, seen ...pool.Seen) error) error {
	s.removing.Lock()
	defer s.removing.Unlock()
	return act(meant.Volume, meant.Snapshot, pool.Seen{ID: meant.ID})
}
