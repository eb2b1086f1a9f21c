package probe

import (
	"bytes"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"dedupvol/internal/store/device"
)

const (
	// Reading all of a disk would take hours, so its middle is only sampled.
	sampleCount = 64
	sampleBytes = 64 * kib
)

// isErased reports whether each sector is all zeroes or, as on erased flash, all ones.
func isErased(p []byte) bool {
	for sector := range slices.Chunk(p, 512) {
		if fill := sector[0]; fill != 0 && fill != 0xff || bytes.Count(sector, sector[:1]) != len(sector) {
			return false
		}
	}
	return true
}

// middleIsErased samples a device at even distances. In a sparse file each
// sample moves on to where the next data is.
func middleIsErased(path string, d device.Device, size int64) (bool, error) {
	nextData := func(off int64) int64 { return off }
	if f, err := os.Open(path); err == nil {
		defer f.Close()
		nextData = func(off int64) int64 {
			if data, err := f.Seek(off, unix.SEEK_DATA); err == nil {
				return data
			}
			return off
		}
	}
	buffer := make([]byte, sampleBytes)
	for i := range int64(sampleCount) {
		off := min(nextData(size/sampleCount*i&^(4*kib-1)), size)
		sample := buffer[:min(sampleBytes, size-off)]
		if err := d.ReadAt(sample, off); err != nil || !isErased(sample) {
			return false, err
		}
	}
	return true, nil
}
