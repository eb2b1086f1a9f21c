package control

import (
	"dedupvol/internal/pool"
)

// The operations on what a pool keeps of deletions, rollbacks and shrinks.
const (
	ListDeleted Op[None, []pool.DeletedInfo]    = "volume list deleted"
	Undelete    Op[Undeletion, pool.VolumeInfo] = "volume undelete"
	Purge       Op[Undeletion, None]            = "volume purge"
	// DataBeyond gives how much data a volume would lose if it were shrunk to a size.
	DataBeyond Op[VolumeSize, int64] = "volume data beyond"
)

// Undeletion names something that is kept, by its ID or else the latest of a name.
type Undeletion struct {
	Deleted string `json:"deleted"`
	NewName string `json:"name"` // may be empty
}

func (s *Service) registerDeleted() {
	p := s.pool
	handle(s, ListDeleted, 0, func(*call, None) ([]pool.DeletedInfo, error) { return p.Deleted(), nil })
	handle(s, Undelete, logged|settles, func(c *call, u Undeletion) (pool.VolumeInfo, error) {
		s.removing.Lock()
		volume, err := p.Undelete(u.Deleted, u.NewName)
		s.removing.Unlock()
		if err != nil {
			return pool.VolumeInfo{}, err
		}
		s.volumesChanged()
		p.RefreshCharges(c.ctx)
		return s.volumeInfo(volume), nil
	})
	handle(s, Purge, logged, func(_ *call, u Undeletion) (None, error) { return None{}, p.GiveUp(u.Deleted) })
	handle(s, DataBeyond, 0, func(c *call, v VolumeSize) (int64, error) { return p.DataBeyond(c.ctx, v.Volume, v.SizeBytes) })
}
