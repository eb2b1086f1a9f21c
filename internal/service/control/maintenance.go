package control

import (
	"time"

	"dedupvol/internal/pool"
)

func (s *Service) registerMaintenance() {
	p := s.pool
	handle(s, GC, logged, func(c *call, o GCOptions) (pool.GCReport, error) {
		if o.Recompress {
			return p.Recompress(c.ctx, c.progress)
		}
		return p.GC(c.ctx, c.progress)
	})
	handle(s, SetPool, logged, s.setPool)
	handle(s, Defrag, logged, func(c *call, volumes Volumes) ([]pool.DefragReport, error) {
		return p.Defrag(c.ctx, volumes.Names, c.progress)
	})
	handle(s, Check, logged, func(c *call, o CheckOptions) (pool.CheckReport, error) { return p.Check(c.ctx, o.Repair) })
	handle(s, Scrub, logged, func(c *call, o ScrubOptions) (pool.ScrubReport, error) {
		return p.Scrub(c.ctx, o.RateBytes, c.progress)
	})
	handle(s, PlanMigration, queries, func(c *call, m Migration) (pool.MigrationStatus, error) {
		return p.PlanMigration(c.ctx, pool.Migration(m))
	})
	handle(s, StartMigration, logged, func(c *call, m Migration) (pool.MigrationStatus, error) {
		return p.StartMigration(c.ctx, pool.Migration(m))
	})
	handle(s, WaitMigration, 0, func(c *call, _ None) (pool.MigrationStatus, error) { return p.WaitMigration(c.ctx, c.progress) })
	handle(s, MigrationStatus, 0, func(*call, None) (pool.MigrationStatus, error) { return p.MigrationStatus(), nil })
	handle(s, CancelMigration, logged, func(*call, None) (pool.MigrationStatus, error) {
		err := p.CancelMigration()
		return p.MigrationStatus(), err
	})
}

func (s *Service) setPool(c *call, settings Settings) (_ pool.Status, err error) {
	if settings.Copies != 0 {
		err = s.pool.SetCopies(c.ctx, settings.Copies, c.progress)
	}
	if settings.Compression != "" && err == nil {
		err = s.pool.SetCompression(settings.Compression)
	}
	if settings.Multihost != nil && err == nil {
		err = s.pool.SetMultihost(*settings.Multihost)
	}
	if settings.AutoDefrag != nil && err == nil {
		err = s.pool.SetAutoDefrag(*settings.AutoDefrag)
	}
	if settings.AutoRecompress != nil && err == nil {
		err = s.pool.SetAutoRecompress(*settings.AutoRecompress)
	}
	if settings.VerifyDuplicates != nil && err == nil {
		err = s.pool.SetVerifyDuplicates(*settings.VerifyDuplicates)
	}
	if settings.KeepDeletedSeconds != nil && err == nil {
		err = s.pool.SetKeepDeleted(time.Duration(*settings.KeepDeletedSeconds) * time.Second)
	}
	return s.pool.Status(), err
}
