package pool

import (
	"context"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/block"
)

// SetCopies changes on how many devices everything lies, and returns when the
// copies are made. If it is cut short, a server goes on with that.
func (p *Pool) SetCopies(ctx context.Context, copies int, progress Progress) error {
	job := p.stores.Jobs.Begin(ctx, "copies", jobs.Ordinary, progress)
	defer job.End()
	return p.protector.ConvertTo(job, copies)
}

// SetCompression changes what new blocks get: "minlz", "s2", "zstd" or "none".
func (p *Pool) SetCompression(method string) error {
	// Writers see a setting before its checkpoint is durable, so the feature takes one of its own.
	if block.Compression(method) == block.MinLZ {
		if err := p.core.ChangeSettings(func(s *stores.Settings) { s.MayHoldMinLZ = true }); err != nil {
			return err
		}
	}
	return p.core.ChangeSettings(func(s *stores.Settings) { s.Compression = block.Compression(method) })
}

// SetMultihost says whether other hosts may reach the devices. If none can, an idle pool
// leaves its devices alone.
func (p *Pool) SetMultihost(on bool) error {
	return p.core.ChangeSettings(func(s *stores.Settings) { s.SingleHost = !on })
}

// SingleHost reports whether SetMultihost has ruled out other hosts. It never waits.
func (p *Pool) SingleHost() bool { return p.stores.Settings().SingleHost }

// SetAutoDefrag says whether a server lays out scattered ranges by itself.
func (p *Pool) SetAutoDefrag(on bool) error {
	return p.core.ChangeSettings(func(s *stores.Settings) { s.NoAutoDefrag = !on })
}

// SetVerifyDuplicates says whether a write reads a stored block before it shares that block.
func (p *Pool) SetVerifyDuplicates(on bool) error {
	return p.core.ChangeSettings(func(s *stores.Settings) { s.VerifyDuplicates = on })
}

// SetAutoRecompress says whether an idle server packs cold segments with zstd by itself.
func (p *Pool) SetAutoRecompress(on bool) error {
	return p.core.ChangeSettings(func(s *stores.Settings) { s.NoAutoRecompress = !on })
}
