package pool

import (
	"cmp"
	"context"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// ScrubReport says what a scrub found.
type ScrubReport struct {
	Blocks       int64 `json:"blocks"`
	StoredBytes  int64 `json:"stored_bytes"`
	BadBlocks    int64 `json:"bad_blocks"` // those healed left out
	HealedBlocks int64 `json:"healed_blocks"`
	// Damage lists what the bad blocks belong to; DamageCut says it is not all.
	Damage    []Owner `json:"damage"`
	DamageCut bool    `json:"damage_cut"`
}

// Scrub verifies every live block against its BLAKE3 hash, at no more than a
// rate if one is given. It heals what it can. Damage is not an error.
func (p *Pool) Scrub(ctx context.Context, rateBytes int64, progress Progress) (report ScrubReport, err error) {
	ctx, job, end := p.work.begin(ctx, "scrub", progress)
	defer end()
	report.Damage = []Owner{}
	if !p.options.Degraded {
		if err := p.checkpoint(); err != nil {
			return report, err
		}
	}
	job.total.Store(p.segments.Usage(0).LiveBytes)
	var bad []allocator.Extent
	start := time.Now()
	for at, info := range p.segments.All() {
		if info.State == segment.Fresh {
			continue
		}
		failed, err := p.mover.Verify(at, func(ref block.Ref) {
			report.Blocks, report.StoredBytes = report.Blocks+1, report.StoredBytes+int64(ref.Length)
		})
		if err = cmp.Or(err, throttle(ctx, start, report.StoredBytes, rateBytes)); err != nil {
			return report, err
		}
		report.Blocks, report.BadBlocks = report.Blocks+int64(len(failed)), report.BadBlocks+int64(len(failed))
		for _, at := range failed[:min(len(failed), maxBadListed-len(bad))] {
			bad = append(bad, allocator.Span(at, 1))
		}
		job.advance(int64(info.LiveBytes))
	}
	if !p.options.Degraded {
		healed, err := p.heal()
		if err != nil {
			return report, err
		}
		report.HealedBlocks, report.BadBlocks = int64(healed), max(0, report.BadBlocks-int64(healed))
	}
	report.Damage, report.DamageCut, err = p.damageIn(ctx, bad)
	report.DamageCut = report.DamageCut || len(bad) == maxBadListed
	return report, err
}

// maxBadListed bounds the bad blocks whose owners a scrub looks up.
const maxBadListed = 10 * maxDamageOwners
