package media

import (
	"testing"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/store/device/simdisk"
)

// reads is some reads of one device, each of which takes so long.
type reads struct {
	count int
	each  time.Duration
}

func TestReadsSpreadUnlessOneDeviceIsSlower(t *testing.T) {
	const hit, miss, seek = 2 * time.Microsecond, 400 * time.Microsecond, 8 * time.Millisecond
	spread, first, second := [2]int{0, 1}, [2]int{0, 0}, [2]int{1, 1}
	for name, c := range map[string]struct {
		secondIsRemote bool
		history        [2][]reads
		since          time.Duration
		want           [2]int // for two turns
	}{
		"nothing is known":        {want: spread},
		"one is remote":           {secondIsRemote: true, want: first},
		"one has to seek":         {history: [2][]reads{{{100, seek}}, {{100, miss}}}, want: second},
		"it had to, long ago":     {history: [2][]reads{{{100, seek}}, {{100, miss}}}, since: 2 * latencyLife, want: spread},
		"the remote one is quick": {secondIsRemote: true, history: [2][]reads{{{100, seek}}, {{100, miss}}}, want: second},
		"one is not known yet":    {history: [2][]reads{{{100, seek}}, nil}, want: spread},
		"a few slow reads":        {history: [2][]reads{{{3, seek}}, {{100, miss}}}, want: spread},
		"a run of hits on one":    {history: [2][]reads{{{1000, miss}}, {{1000, miss}, {100, hit}}}, want: spread},
		"one becomes very slow":   {history: [2][]reads{{{5000, miss}}, {{5000, miss}, {3, time.Second}}}, want: first},
	} {
		var s Set
		machine, now := simdisk.NewMachine(1), time.Unix(1e9, 0)
		for i, history := range c.history {
			id, disk := allocator.DeviceID(i+1), machine.NewDisk(1<<20)
			disk.Remote = i == 1 && c.secondIsRemote
			s.Attach(id, "dev", disk.Open())
			for _, r := range history {
				for range r.count {
					s.member(id).latency.add(now.Add(-r.each), now, allocator.PageBytes)
				}
			}
		}
		places := []allocator.Address{allocator.At(1, 0), allocator.At(2, 0)}
		if got := [2]int{s.preferAt(now.Add(c.since), places, 0), s.preferAt(now.Add(c.since), places, 1)}; got != c.want {
			t.Errorf("%s: copies %v are read, want %v", name, got, c.want)
		}
	}
}
