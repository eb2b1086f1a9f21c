package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"dedupvol/internal/pool"
)

// LockedHandler serves /metrics for a server that waits for its pool's key.
func LockedHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { emitter(out).locking(true, true) }))
	mux := http.NewServeMux()
	mux.Handle("/metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	return mux
}

func (e emitter) locking(encrypted, locked bool) {
	e.gauge("encrypted", "1 if the pool is encrypted.", oneIf(encrypted), nil)
	e.gauge("locked", "1 while the server waits for the pool's key, and serves nothing.", oneIf(locked), nil)
}

func (e emitter) encryption(s pool.Status) {
	e.locking(s.Encrypted, false)
	e.gauge("key_slots", "Keys that open the pool.", int64(s.KeySlots), nil)
}
