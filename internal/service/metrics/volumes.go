package metrics

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"dedupvol/internal/pool"
	"dedupvol/nbdserver"
)

// Traffic counts the requests to one volume.
type Traffic struct {
	commands             [unknownCommand + 1]struct{ requests, bytes, errors, nanoseconds atomic.Int64 }
	throttledNanoseconds atomic.Int64
}

// Throttled records that a limit makes a connection wait.
func (t *Traffic) Throttled(wait time.Duration) { t.throttledNanoseconds.Add(int64(wait)) }

// Observe records a request.
func (t *Traffic) Observe(command nbdserver.Command, bytes int64, elapsed time.Duration, err error) {
	counts := &t.commands[min(command, unknownCommand)]
	counts.requests.Add(1)
	counts.nanoseconds.Add(int64(elapsed))
	if err != nil {
		counts.errors.Add(1)
	} else {
		counts.bytes.Add(bytes)
	}
}

// trafficTable is keyed by the volumes' ids, so that counts follow a rename.
type trafficTable struct {
	mu   sync.Mutex
	byID map[string]*Traffic
}

// Traffic returns the counts of the volume with an id.
func (m *Metrics) Traffic(id string) *Traffic {
	m.traffic.mu.Lock()
	defer m.traffic.mu.Unlock()
	if m.traffic.byID[id] == nil {
		m.traffic.byID[id] = new(Traffic)
	}
	return m.traffic.byID[id]
}

func (t *trafficTable) all() map[string]*Traffic {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.byID)
}

func (t *trafficTable) forget(gone map[string]*Traffic) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.byID, func(id string, _ *Traffic) bool { return gone[id] != nil })
}

func (e emitter) volume(v pool.VolumeInfo, writers int, traffic *Traffic) {
	labels := prometheus.Labels{"volume": v.Name}
	e.gauge("volume_size_bytes", "The size of a volume.", v.SizeBytes, labels)
	e.gauge("volume_referenced_bytes", "Non-zero blocks that a volume maps, before compression.", v.ReferencedBytes, labels)
	e.gauge("volume_used_bytes", "Stored bytes that deleting a volume with its snapshots would free.", v.UsedBytes, labels)
	e.gauge("volume_charged_bytes", "What counts against a volume's quota: its own blocks with its snapshots, before deduplication and compression.", v.ChargedBytes, labels)
	if v.QuotaBytes > 0 {
		e.gauge("volume_quota_bytes", "The quota of a volume that has one.", v.QuotaBytes, labels)
	}
	e.gauge("volume_snapshots", "Snapshots of a volume.", int64(v.Snapshots), labels)
	e.gauge("volume_connections", "Connections and commands that have a volume open.", int64(v.Clients), labels)
	e.gauge("volume_writers", "Different clients that write a volume.", int64(writers), labels)
	e.gauge("volume_read_only", "1 if a volume has been made read-only.", oneIf(v.ReadOnly), labels)
	if traffic == nil {
		traffic = new(Traffic)
	}
	if v.Limits != (pool.Limits{}) {
		e.gauge("volume_max_iops", "A limited volume's requests in a second, or 0 for any number.", v.MaxIOPS, labels)
		e.gauge("volume_max_rate_bytes", "A limited volume's bytes in a second, or 0 for any number.", v.MaxRateBytes, labels)
		e.emit(prometheus.NewDesc(prefix+"volume_throttled_seconds_total", "Time for which its limits have held back a volume's connections.", nil, labels),
			prometheus.CounterValue, time.Duration(traffic.throttledNanoseconds.Load()).Seconds())
	}
	// Each command makes four series for every volume, so the rare ones are left out.
	for _, command := range []nbdserver.Command{
		nbdserver.CommandRead, nbdserver.CommandWrite, nbdserver.CommandFlush, nbdserver.CommandTrim, nbdserver.CommandWriteZeroes,
	} {
		counts := &traffic.commands[command]
		labels := prometheus.Labels{"volume": v.Name, "command": command.String()}
		counter := func(name, help string, value float64) {
			e.emit(prometheus.NewDesc(prefix+name, help, nil, labels), prometheus.CounterValue, value)
		}
		counter("volume_requests_total", "Requests to a volume.", float64(counts.requests.Load()))
		counter("volume_request_bytes_total", "Bytes named by a volume's requests that succeeded.", float64(counts.bytes.Load()))
		counter("volume_request_errors_total", "A volume's requests that were answered with an error.", float64(counts.errors.Load()))
		counter("volume_request_seconds_total", "Time from a volume's requests to their replies.", time.Duration(counts.nanoseconds.Load()).Seconds())
	}
}
