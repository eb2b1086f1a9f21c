package label

import (
	"sync"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/parallel"
)

// usedBytes is the part of an area that holds pages.
const usedBytes = (firstKeyPage + KeyPages) * pageBytes

// preloaded is a device whose label areas are read whole, once for each try of readPage.
type preloaded struct {
	device.Device
	areas [2]int64
	// tries give the bytes of each area, or nil for one that could not be read whole.
	tries [readTries]func() [2][]byte
}

// Preload returns a stand-in for d, through which this package reads all the pages of an
// area with one request, and both areas side by side. Reading page by page costs a slow
// device some thirty round trips. The stand-in does not show later writes.
func Preload(d device.Device, runner parallel.Runner) device.Device {
	size, err := d.Size()
	if err != nil || size < 2*AreaBytes {
		return d
	}
	p := &preloaded{Device: d, areas: areas(size)}
	for try := range p.tries {
		p.tries[try] = sync.OnceValue(func() (read [2][]byte) {
			_ = runner.Each(len(read), len(read), func(i int) error {
				if area := make([]byte, usedBytes); d.ReadAt(area, p.areas[i]) == nil {
					read[i] = area
				}
				return nil // a bad sector must not hide the other pages, so they are read one by one
			})
			return read
		})
	}
	return p
}

// fetchPage fills page from off, as that try finds it.
func fetchPage(d device.Device, page []byte, off int64, try int) error {
	if p, ok := d.(*preloaded); ok {
		for i, start := range p.areas {
			if off < start || off >= start+usedBytes {
				continue
			}
			if area := p.tries[try]()[i]; area != nil {
				copy(page, area[off-start:])
				return nil
			}
		}
	}
	return d.ReadAt(page, off)
}
