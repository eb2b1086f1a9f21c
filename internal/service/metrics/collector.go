package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

type collector struct {
	sample  func() Sample
	traffic *trafficTable
}

// Describe sends nothing, since devices and jobs come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	// Taken before the sample, this holds no volume that is newer than that.
	unmatched := c.traffic.all()
	s := c.sample()
	e := emitter(out)
	for _, v := range s.Volumes {
		e.volume(v, s.Writers[v.Name], unmatched[v.ID])
		delete(unmatched, v.ID)
	}
	c.traffic.forget(unmatched)
	e.space(s.Status)
	e.classes(s.Status)
	e.encryption(s.Status)
	e.work(s.Counters)
	for _, r := range s.Replication {
		e.replication(r)
	}
	e.counter("access_refusals", "Requests for an export that the access rules refused.", s.AccessRefusals)
	e.gauge("nbd_connections", "Open NBD connections.", int64(s.NBD.Connections), nil)
	e.gauge("nbd_buffer_bytes", "Request buffers that connections share.", s.NBD.BufferBytes, nil)
	e.counter("nbd_connections_accepted", "Connections admitted.", s.NBD.Accepted)
	e.counter("nbd_connections_refused", "Connections closed for being over the limit.", s.NBD.Refused)
	e.counter("nbd_connections_dropped", "Connections ended for a timeout or a breach of the protocol.", s.NBD.Dropped)
}

type emitter chan<- prometheus.Metric

func (e emitter) space(s pool.Status) {
	e.gauge("capacity_bytes", "What clients can fill.", s.CapacityBytes, nil)
	e.gauge("free_bytes", "What is left of the capacity, once lost copies have been made again.", s.FreeBytes, nil)
	e.gauge("writable_bytes", "What writers can take, including the room that a rebuild needs.", s.WritableBytes, nil)
	e.gauge("rebuild_shortfall_bytes", "Data that a rebuild would find no room for.", s.RebuildShortfallBytes, nil)
	e.gauge("logical_bytes", "Non-zero blocks mapped by the volumes.", s.LogicalBytes, nil)
	e.gauge("referenced_bytes", "Non-zero blocks mapped by the volumes and the snapshots.", s.ReferencedBytes, nil)
	e.gauge("deduplicated_bytes", "What sharing equal content saves, before compression.", s.DeduplicatedBytes, nil)
	e.gauge("unique_bytes", "Live stored blocks before compression.", s.UniqueBytes, nil)
	e.gauge("stored_bytes", "Live stored blocks after compression.", s.StoredBytes, nil)
	e.gauge("recompressed_bytes", "Stored blocks that were packed with zstd, or would hardly shrink.", s.RecompressedBytes, nil)
	e.gauge("auto_recompress", "1 if an idle server packs cold data.", oneIf(s.AutoRecompress), nil)
	e.gauge("index_needed_bytes", "The memory that the index's filters take for exact deduplication.", s.IndexNeededBytes, nil)
	e.gauge("index_memory_bytes", "The cap on that memory, or 0.", s.IndexMemoryBytes, nil)
	e.gauge("index_capped", "1 if the cap applies, so that some duplicates are missed.", oneIf(s.IndexCapped), nil)
	e.gauge("metadata_bytes", "Live metadata.", s.MetadataBytes, nil)
	e.gauge("orphaned_bytes", "What only clones still see of what they inherited, before compression.", s.OrphanedBytes, nil)
	e.gauge("promised_bytes", "The quotas, the orphaned bytes, and what is charged outside the quotas.", s.PromisedBytes, nil)
	e.gauge("quotas_fit", "1 if every volume has a quota and the capacity holds what is promised.", oneIf(s.QuotasFit), nil)
	e.gauge("keep_deleted_seconds", "For how long deletions, rollbacks and shrinks can be undone.", s.KeepDeletedSeconds, nil)
	e.gauge("deleted", "Deletions, rollbacks and shrinks that can be undone.", int64(s.Deleted), nil)
	e.gauge("deleted_bytes", "Non-zero blocks that those map, before compression.", s.DeletedBytes, nil)
	e.gauge("copies", "On how many devices everything is to lie.", int64(s.Copies), nil)
	e.gauge("underprotected_bytes", "Live data and metadata that have fewer copies.", s.UnderprotectedBytes, nil)
	e.gauge("volumes", "Volumes in the pool.", int64(s.Volumes), nil)
	e.gauge("snapshots", "Snapshots in the pool.", int64(s.Snapshots), nil)
	e.gauge("read_only", "1 if the pool refuses writes.", oneIf(s.ReadOnly), nil)
	e.gauge("verify_duplicates", "1 if a write reads a stored block before it shares that block.", oneIf(s.VerifyDuplicates), nil)
	e.gauge("access_restricted", "1 if clients have only what the access rules grant.", oneIf(s.AccessRestricted), nil)
	e.gauge("access_rules", "Access rules in the pool.", int64(s.AccessRules), nil)
	e.gauge("multihost", "1 if the pool keeps other hosts out even while it is idle.", oneIf(s.Multihost), nil)
	e.gauge("warnings", "Warnings that `dedupvol status` shows.", int64(len(s.Warnings)), nil)
	for _, d := range s.Devices {
		e.gauge("device_size_bytes", "The size of a device.", d.SizeBytes, prometheus.Labels{"device": d.Name})
		e.gauge("device_used_bytes", "Data and metadata on a device.", d.UsedBytes, prometheus.Labels{"device": d.Name})
		e.gauge("device_state", "1 for the state that a device is in.", 1, prometheus.Labels{"device": d.Name, "state": d.State})
		if d.Change != "" {
			e.gauge("device_changed", "1 for a device that has changed under the pool.", 1, prometheus.Labels{"device": d.Name, "change": string(d.Change)})
		}
		e.gauge("device_slow", "1 if a device answers far more slowly than it used to, and than its kind does.", oneIf(d.Slow), prometheus.Labels{"device": d.Name})
		for kind, count := range map[string]uint64{"read": d.Read, "write": d.Write, "checksum": d.Checksum} {
			labels := prometheus.Labels{"device": d.Name, "kind": kind}
			e.emit(prometheus.NewDesc(prefix+"device_errors_total", "Failures of a device.", nil, labels), prometheus.CounterValue, float64(count))
		}
	}
	if last := s.LastScrub; last != nil {
		e.gauge("last_scrub_end_timestamp_seconds", "When the last scrub ended.", last.Ended.Unix(), nil)
		e.gauge("last_scrub_bad_blocks", "Blocks of which the last scrub found no good copy.", last.BadBlocks, nil)
		for _, d := range last.Devices {
			e.gauge("last_scrub_device_errors", "Read and checksum errors of a device during the last scrub.", int64(d.ReadErrors+d.ChecksumErrors), prometheus.Labels{"device": d.Name})
		}
	}
	jobs := map[string]pool.Job{} // two of a kind must make one series
	for _, job := range s.Jobs {
		sum := jobs[job.Kind]
		sum.DoneBytes += job.DoneBytes
		sum.TotalBytes += job.TotalBytes
		jobs[job.Kind] = sum
	}
	for kind, job := range jobs {
		e.gauge("job_done_bytes", "Progress of the running jobs of a kind.", job.DoneBytes, prometheus.Labels{"kind": kind})
		e.gauge("job_total_bytes", "Size of the running jobs of a kind.", job.TotalBytes, prometheus.Labels{"kind": kind})
	}
}

func (e emitter) work(c pool.Counters) {
	e.counter("blocks_written", "Blocks that clients wrote.", c.BlocksWritten)
	e.counter("blocks_deduplicated", "Written blocks that were stored already.", c.BlocksDeduplicated)
	e.counter("blocks_zero", "Written blocks that were all zeroes.", c.BlocksZero)
	e.counter("device_written_bytes", "Bytes written to the devices.", c.DeviceBytesWritten)
	e.counter("device_read_bytes", "Bytes read from the devices.", c.DeviceBytesRead)
	e.counter("syncs", "Syncs of the devices.", c.Syncs)
	e.counter("checkpoints", "Consistency points committed.", c.Checkpoints)
	e.counter("merges", "Merges of metadata runs.", c.Merges)
	e.counter("segments_freed", "Segments that became free.", c.SegmentsFreed)
	e.counter("relocated_bytes", "Bytes moved by cleaning, migration and defragmentation.", c.BytesRelocated)
	e.counter("backlog_references_added", "Back references added.", c.ReferencesAdded)
	e.counter("backlog_references_removed", "Back references removed.", c.ReferencesRemoved)
	e.counter("read_errors", "Reads that failed or did not match their checksum.", c.ReadErrors)
	e.counter("no_space_errors", "Writes refused because the pool was full.", c.NoSpaceErrors)
	e.counter("quota_errors", "Writes refused because a volume was at its quota.", c.QuotaErrors)
	e.counter("deleted_given_up", "Deletions that were given up before their time, for space.", c.DeletedGivenUp)
	e.counter("copies_mended", "Bad copies of blocks and pages that were written again from good ones.", c.CopiesMended)
	e.counter("discards_refused", "Discards that a device refused, which only leaves the space taken there.", c.DiscardsRefused)
	e.counter("data_cache_hits", "Blocks found in the data cache.", c.DataCache.Hits)
	e.counter("data_cache_misses", "Blocks sought there in vain.", c.DataCache.Misses)
	e.gauge("data_cache_live_bytes", "The blocks in the data cache.", c.DataCache.LiveBytes, nil)
	e.gauge("data_cache_bytes", "The memory of the data cache.", c.DataCache.TotalBytes, nil)
	e.gauge("backlog_runs", "Runs in the Backlog.", c.BacklogRuns, nil)
	e.gauge("backlog_bytes", "The size of the Backlog on the devices.", c.BacklogBytes, nil)
	e.gauge("bad_blocks", "Stored blocks known to be damaged.", c.BadBlocks, nil)
	e.gauge("resident_table_bytes", "Memory for filters, fence keys and the segment table.", c.ResidentTableBytes, nil)
}

func (e emitter) replication(r pooldir.Replication) {
	seconds := func(t *time.Time) int64 {
		if t == nil {
			return 0
		}
		return t.Unix()
	}
	labels := prometheus.Labels{"place": r.Place, "direction": r.Direction}
	e.gauge("replication_last_success_timestamp_seconds", "When a replication last succeeded, or 0.", seconds(r.LastSuccess), labels)
	e.gauge("replication_last_error_timestamp_seconds", "When a replication last failed, or 0.", seconds(r.LastErrorTime), labels)
	e.gauge("replication_failing", "1 if the latest replication failed.", oneIf(r.Failing), labels)
}

func oneIf(yes bool) int64 {
	if yes {
		return 1
	}
	return 0
}

func (e emitter) gauge(name, help string, value int64, labels prometheus.Labels) {
	e.emit(prometheus.NewDesc(prefix+name, help, nil, labels), prometheus.GaugeValue, float64(value))
}

func (e emitter) counter(name, help string, value uint64) {
	e.emit(prometheus.NewDesc(prefix+name+"_total", help, nil, nil), prometheus.CounterValue, float64(value))
}

func (e emitter) emit(desc *prometheus.Desc, kind prometheus.ValueType, value float64) {
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	e <- metric
}
