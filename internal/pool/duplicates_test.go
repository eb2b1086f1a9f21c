package pool

import (
	"testing"

	"dedupvol/internal/store/device"
)

// staleCache reads from an earlier copy of its device, as a page cache does, until it is evicted.
type staleCache struct {
	device.Device
	earlier device.Device
}

func (c *staleCache) TryReadAt(p []byte, off int64) bool { return c.ReadAt(p, off) == nil }
func (c *staleCache) Evict(_, _ int64)                   { c.earlier = nil }

func (c *staleCache) ReadAt(p []byte, off int64) error {
	if c.earlier != nil {
		return c.earlier.ReadAt(p, off)
	}
	return c.Device.ReadAt(p, off)
}

func TestVerifiedDuplicatesSeePastThePageCache(t *testing.T) {
	r, want := newRig(t, Options{}, 64*mib), noise(0, 10)
	r.volume("old", want)
	r.must(r.SetVerifyDuplicates(true))
	r.must(r.Close())
	devices := membersOf(r.disks...)
	cache := &staleCache{Device: devices[0].Device}
	devices[0].Device = cache
	p, err := Open(devices, Options{})
	r.must(err)
	r.Pool = p
	r.volume("new", nil)
	rotten := r.ref("old", 1).Address + 9
	cache.earlier = r.disks[0].Copy().Open()
	r.spoil(rotten)
	r.must(r.tryWrite("new", 0, want))
	cache.Evict(0, 0)
	r.expect("new", 0, want)
}
