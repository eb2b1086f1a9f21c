package main

import (
	"encoding/json"
	"fmt"
	"time"

	"dedupvol/internal/pool"
)

// space measures what recompression saves on real files, and how fast a scrub is.
func (b *bench) space() {
	if b.wants("scrub") {
		var rates []float64
		s := b.newPool(32*gib, false)
		s.createVolume("disk", gib)
		fio(s.uri("disk"), "--rw=write --bs=1m --iodepth=8"+size(gib))
		s.admin("scrub") // fills the page cache
		for range b.rounds {
			time.Sleep(2 * time.Second) // a busy pool is scrubbed on one core
			rates = append(rates, gib/mib/seconds(func() { s.admin("scrub") }))
		}
		s.remove()
		header("Scrub of 1 GiB in the page cache (MiB/s)")
		row(number(median(rates)))
	}
	if b.wants("recompress") {
		s := b.newPool(32*gib, false)
		s.admin("volume", "import", "disk", b.image())
		s.admin("gc")
		before := float64(s.status().StoredBytes)
		took := seconds(func() { s.admin("gc", "--recompress") })
		after := float64(s.status().StoredBytes)
		var again pool.GCReport
		check(json.Unmarshal([]byte(s.admin("gc", "--recompress", "--json")), &again))
		s.remove()
		header("An ext4 image, stored with S2 (MiB)", "After `gc --recompress`", "Saved", "Seconds", "Bytes that a second run moves")
		row(number(before/mib), number(after/mib), fmt.Sprintf("%.1f%%", 100*(1-after/before)), number(took), fmt.Sprint(again.MovedBytes))
	}
}
