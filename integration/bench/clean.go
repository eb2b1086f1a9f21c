package main

import (
	"fmt"
	"strconv"
)

const cleanPoolBytes = 2 * gib

// clean overwrites a volume that fills a share of the pool's capacity. It
// measures once the cleaner has had time to reach its steady state.
func (b *bench) clean() {
	patterns := []struct{ name, options string }{{"uniform", ""}, {"90/10", "--random_distribution=zoned:90/10:10/90"}}
	speed, cost := make([]series, len(patterns)), make([]series, len(patterns))
	header("Full", "Uniform (MiB/s)", "Device bytes per client byte", "90/10 (MiB/s)", "Device bytes per client byte")
	for _, percent := range []int64{30, 50, 70, 80, 90} {
		if !b.wants(strconv.FormatInt(percent, 10)) {
			continue
		}
		cells := []string{fmt.Sprint(percent, "%")}
		for i, pattern := range patterns {
			s := b.newPool(cleanPoolBytes, true)
			s.createVolume("disk", s.status().CapacityBytes*percent/100&^(mib-1))
			fio(s.uri(""), "--rw=write --bs=1m --iodepth=8 --randseed=1")
			overwrite := func(seed int, bytes int64) fioResult {
				return fio(s.uri(""), fmt.Sprintf("--rw=randwrite --bs=4k --iodepth=32 --norandommap --randseed=%d --io_size=%d %s", seed, bytes, pattern.options))
			}
			overwrite(2, 2*cleanPoolBytes)
			before := s.metric("device_written_bytes_total")
			result := overwrite(3, cleanPoolBytes)
			amplification := (s.metric("device_written_bytes_total") - before) / result.Write.Bytes
			s.admin("check")
			s.remove()
			speed[i].name, cost[i].name = pattern.name, pattern.name
			speed[i].add(float64(percent), result.mibPerSecond())
			cost[i].add(float64(percent), amplification)
			cells = append(cells, number(result.mibPerSecond()), number(amplification))
		}
		row(cells...)
	}
	if b.only == "" {
		b.plot("clean", panel{"4 KiB overwrites (MiB/s)", "% full", "linespoints", speed}, panel{"Device bytes per client byte", "% full", "linespoints", cost})
	}
}
