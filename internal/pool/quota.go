package pool

import (
	"context"
	"fmt"
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/fault"
)

// maxCountWait is how long a listing waits for the charges, or the status for the orphaned bytes.
// What takes longer is marked as not current, and left to a server or to GC.
const maxCountWait = 2 * time.Second

// The margin of PromisableBytes: a share of the capacity for the metadata of scattered writes,
// which is more than usual, and some segments for those that are partly filled.
const (
	marginShare    = 32
	marginSegments = 2
)

// Quotas adds up what the volumes may take, before deduplication and compression.
type Quotas struct {
	// ChargedBytes is the sum of the volumes' charges. OrphanedBytes is what only clones still
	// see of what they have inherited, which is charged to no volume.
	ChargedBytes  int64 `json:"charged_bytes"`
	OrphanedBytes int64 `json:"orphaned_bytes"`
	// QuotaBytes is the sum of the quotas. PromisedBytes adds the orphaned bytes, and what is
	// charged to volumes that have no quota or beyond one.
	QuotaBytes          int64 `json:"quota_bytes"`
	PromisedBytes       int64 `json:"promised_bytes"`
	VolumesWithoutQuota int   `json:"volumes_without_quota"`
	// PromisableBytes is the capacity, which is an estimate, less a margin.
	PromisableBytes int64 `json:"promisable_bytes"`
	// QuotasFit says that every volume has a quota, and that PromisedBytes is within PromisableBytes.
	// No volume then runs out of space for another's sake.
	QuotasFit bool `json:"quotas_fit"`
	// ChargesCurrent says that the figures above are exact.
	ChargesCurrent bool `json:"charges_current"`
	quotaWarnings  []spaceWarning
}

// fillQuotas fills in the sums, and a warning for each volume that is near its quota. It needs the capacity.
func (p *Pool) fillQuotas(s *Status) {
	q := &s.Quotas
	q.OrphanedBytes, q.ChargesCurrent = p.core.Orphans()
	q.PromisedBytes = q.OrphanedBytes
	p.core.WithCatalog(func(c *catalog.Catalog) {
		for _, v := range append(c.Volumes(false), c.Volumes(true)...) {
			charged, quota := v.Charge.Bytes(), v.Serving.QuotaBytes
			q.ChargedBytes, q.QuotaBytes, q.PromisedBytes = q.ChargedBytes+charged, addCapped(q.QuotaBytes, quota), addCapped(q.PromisedBytes, max(charged, quota))
			q.ChargesCurrent = q.ChargesCurrent && v.Charge.Settled()
			if quota == 0 {
				q.VolumesWithoutQuota++
			} else if w, near := quotaWarning(v.Name, charged, quota); near {
				q.quotaWarnings = append(q.quotaWarnings, w)
			}
		}
	})
	q.PromisableBytes = max(0, s.CapacityBytes-s.CapacityBytes/marginShare-marginSegments*p.stores.Segments.SegmentBytes())
	q.QuotasFit = q.VolumesWithoutQuota == 0 && q.PromisedBytes <= q.PromisableBytes
}

// addCapped adds two sizes, and does not overflow however many volumes have the largest quota.
func addCapped(a, b int64) int64 { return a + min(b, 1<<62-a) }

func quotaWarning(volume string, charged, quota int64) (w spaceWarning, near bool) {
	w.event, w.volume = "a volume is near its quota", volume
	state := "is near"
	if charged+BlockSize > quota {
		w.event, state = "a volume has reached its quota", "has reached"
	} else if charged < quota/100*nearlyFullPercent {
		return w, false
	}
	w.text = fmt.Sprintf("volume %q %s its quota (%v of %v); delete some of its snapshots, trim it, or raise that with `dedupvol volume set %[1]s --quota SIZE`",
		volume, state, fault.Size(charged), fault.Size(quota))
	return w, true
}

// CloneWithQuota is Clone for a volume that has a quota from the start, unless that is 0.
func (p *Pool) CloneWithQuota(volume, name, newVolume string, quota int64) error {
	return p.core.Change(catalog.Op{Kind: catalog.Clone, Volume: volume, Snapshot: name, NewVolume: newVolume, Serving: Serving{QuotaBytes: quota}})
}

// SettleCharges makes the volumes' charges exact, however long that takes.
func (p *Pool) SettleCharges(ctx context.Context) error {
	_, err := run(ctx, p, jobs.Unlisted, nil, func(job *jobs.Job) (bool, error) { return true, p.core.SettleCharges(job) })
	return err
}

// RefreshCharges is SettleCharges, even in a busy pool, unless that takes long.
func (p *Pool) RefreshCharges(ctx context.Context) {
	if p.stores.CanCount() && !p.core.ChargesSettled() {
		p.countBriefly(ctx, p.core.SettleCharges)
	}
}

// refreshOrphans does likewise for the orphaned bytes. A busy pool is left to its server's
// pace, since any write makes that figure lag again.
func (p *Pool) refreshOrphans(ctx context.Context) {
	if _, current := p.core.Orphans(); !current && !p.stores.Jobs.Busy() {
		p.countBriefly(ctx, p.core.CountOrphans)
	}
}

func (p *Pool) countBriefly(ctx context.Context, count func(context.Context) error) {
	if p.isHeldUp() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, maxCountWait)
	defer cancel()
	p.await(ctx, func(job *jobs.Job) error { return count(job) })
}
