package migrate

import (
	"cmp"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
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
	Damage    []space.Owner `json:"damage"`
	DamageCut bool          `json:"damage_cut"`
}

// Scrub verifies every live block against its BLAKE3 hash, at no more than a
// rate if one is given. It heals what it can. Damage is not an error.
func (m *Mover) Scrub(job *jobs.Job, rateBytes int64, degraded bool) (report ScrubReport, err error) {
	report.Damage = []space.Owner{}
	if !degraded {
		if err := m.core.Checkpoint(); err != nil {
			return report, err
		}
	}
	job.Expect(m.Segments.Usage(0).LiveBytes)
	var bad []allocator.Extent
	for at, info := range m.Segments.All() {
		if info.State == segment.Fresh {
			continue
		}
		failed, err := m.verify(job, at, func(ref block.Ref) {
			report.Blocks, report.StoredBytes = report.Blocks+1, report.StoredBytes+int64(ref.Length)
		})
		if err = cmp.Or(err, job.Throttle(report.StoredBytes, rateBytes)); err != nil {
			return report, err
		}
		report.Blocks, report.BadBlocks = report.Blocks+int64(len(failed)), report.BadBlocks+int64(len(failed))
		for _, at := range failed[:min(len(failed), maxBadListed-len(bad))] {
			bad = append(bad, allocator.Span(at, 1))
		}
		job.Advance(int64(info.LiveBytes))
	}
	if !degraded {
		healed, err := m.Heal(job)
		if err != nil {
			return report, err
		}
		report.HealedBlocks, report.BadBlocks = int64(healed), max(0, report.BadBlocks-int64(healed))
	}
	report.Damage, report.DamageCut, err = m.ownersOf(job, bad)
	report.DamageCut = report.DamageCut || len(bad) == maxBadListed
	return report, err
}

// maxBadListed bounds the bad blocks whose owners a scrub looks up.
const maxBadListed = 10 * space.MaxListedOwners
