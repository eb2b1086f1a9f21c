package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"dedupvol/internal/pool"
)

func (e emitter) classes(s pool.Status) {
	for _, d := range s.Devices {
		e.gauge("device_class", "1 for the class that a device is in.", 1, prometheus.Labels{"device": d.Name, "class": d.Class.String()})
	}
	c := s.Classes
	for class, use := range map[pool.Class]pool.ClassUse{pool.FastClass: c.Fast, pool.SlowClass: c.Slow} {
		labels := prometheus.Labels{"class": class.String()}
		e.gauge("class_size_bytes", "The size of the devices of a class.", use.SizeBytes, labels)
		e.gauge("class_used_bytes", "Data and metadata on the devices of a class.", use.UsedBytes, labels)
	}
	e.gauge("fast_capacity_bytes", "Data that the fast devices can hold, in a pool of both classes.", c.FastCapacityBytes, nil)
	e.gauge("fast_free_bytes", "What can be written before new data goes to slow devices.", c.FastFreeBytes, nil)
	e.gauge("slow_log_copies", "Copies of all new data that go to slow devices, for lack of fast ones.", int64(c.SlowLogCopies), nil)
	e.gauge("stranded_bytes", "Data that is pinned to fast devices and finds no room there.", c.StrandedBytes, nil)
	e.counter("demoted_bytes", "Data that has moved to slow devices.", uint64(c.DemotedBytes))
	e.counter("promoted_bytes", "Data that has moved to fast devices.", uint64(c.PromotedBytes))
}
