// Package metrics publishes a server's figures for Prometheus.
package metrics

import (
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/nbdserver"
)

const prefix = "dedupvol_"

// unknownCommand stands for every number that is not a command, so that a client
// cannot make up new series.
const unknownCommand = nbdserver.CommandBlockStatus + 1

// Metrics holds the figures of one server.
type Metrics struct {
	registry *prometheus.Registry
	traffic  trafficTable
	requests [unknownCommand + 1]requestMetrics
}

type requestMetrics struct {
	seconds       prometheus.Observer
	bytes, errors prometheus.Counter
}

// New returns metrics of the process and of the requests passed to Observe.
func New() *Metrics {
	labels := []string{"command"}
	seconds := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: prefix + "nbd_request_duration_seconds", Help: "Time from a request to its reply being ready.",
		Buckets: prometheus.ExponentialBuckets(8e-6, 2, 22), // up to 17 s
	}, labels)
	bytes := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: prefix + "nbd_request_bytes_total", Help: "Bytes named by requests that succeeded.",
	}, labels)
	errors := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: prefix + "nbd_request_errors_total", Help: "Requests answered with an error.",
	}, labels)
	m := &Metrics{registry: prometheus.NewRegistry(), traffic: trafficTable{byID: map[string]*Traffic{}}}
	m.registry.MustRegister(seconds, bytes, errors,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	for i := range m.requests {
		name := nbdserver.Command(i).String()
		m.requests[i] = requestMetrics{seconds.WithLabelValues(name), bytes.WithLabelValues(name), errors.WithLabelValues(name)}
	}
	return m
}

// Observe records a request. It fits nbdserver.Options.
func (m *Metrics) Observe(command nbdserver.Command, bytes int64, elapsed time.Duration, err error) {
	request := &m.requests[min(command, unknownCommand)]
	request.seconds.Observe(elapsed.Seconds())
	if err != nil {
		request.errors.Inc()
	} else {
		request.bytes.Add(float64(bytes))
	}
}

// Sample is a server's state at one moment.
type Sample struct {
	Status         pool.Status
	Counters       pool.Counters
	Volumes        []pool.VolumeInfo
	Writers        map[string]int // how many clients write each volume, by its name
	NBD            nbdserver.Stats
	AccessRefusals uint64
	Replication    []pooldir.Replication
}

// Handler serves /metrics, calling sample once for each scrape, and with
// profiling also /debug/pprof. It may be called once.
func (m *Metrics) Handler(sample func() Sample, profiling bool) http.Handler {
	m.registry.MustRegister(collector{sample, &m.traffic})
	mux := http.NewServeMux()
	mux.Handle("/metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	if profiling {
		mux.HandleFunc("/debug/pprof/", pprof.Index)
		mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
		mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	}
	return mux
}
