package simdisk

import "dedupvol/internal/store/device"

// Stat knows nothing, since a simulated disk has no path.
func (*handle) Stat(string) (s device.Stat, known bool) { return s, false }
