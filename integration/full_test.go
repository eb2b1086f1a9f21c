package integration

import (
	"syscall"
	"testing"
)

// fill writes a stream of noise from offset until the server refuses, and returns the bytes accepted.
func (c *client) fill(offset int64, seed byte) (written int64, refusal error) {
	stream := noise(seed)
	for {
		if err := c.write(offset+written, take(stream, mib)); err != nil {
			return written, err
		}
		written += mib
	}
}

// wantNoise reads back what fill wrote.
func (c *client) wantNoise(offset, length int64, seed byte) {
	c.t.Helper()
	stream := noise(seed)
	for done := int64(0); done < length; done += mib {
		c.wantData(offset+done, take(stream, mib))
	}
}

func TestFullPoolRecoversOnTheSameConnection(t *testing.T) {
	t.Parallel()
	const raw, held = gib, 64 * mib
	p := newPool(t, 2, raw/2)
	p.load("old", randomBytes(1, held))
	p.run("snapshot", "create", "old@held")
	must(t, p.dial("old").trim(0, held))

	p.createVolume("disk", 4*gib)
	c := p.dial("disk")
	first, err := c.fill(0, 2)
	wantErrno(t, err, syscall.ENOSPC)
	must(t, c.flush())
	t.Logf("clients filled %.1f%% of the raw devices", 100*float64(first+held)/float64(raw))
	if (first+held)*10 < raw*9 {
		t.Errorf("ENOSPC after %d of %d raw bytes, want at least 90%%", first+held, raw)
	}
	if s := p.status(); len(s.Warnings) == 0 {
		t.Errorf("a full pool gives no warning: %+v", s)
	}

	p.run("snapshot", "delete", "old@held")
	second, err := c.fill(gib, 3)
	wantErrno(t, err, syscall.ENOSPC)
	if second < held*3/4 {
		t.Errorf("deleting a snapshot of %d bytes made room for %d", held, second)
	}

	p.run("device", "add", "--size", "128M", p.path("more.img"))
	third, err := c.fill(2*gib, 4)
	wantErrno(t, err, syscall.ENOSPC)
	if third < 96*mib {
		t.Errorf("a device of 128 MiB made room for %d bytes", third)
	}
	must(t, c.flush())

	p.crashAndRestart()
	c = p.dial("disk")
	c.wantNoise(0, first, 2)
	c.wantNoise(gib, second, 3)
	c.wantNoise(2*gib, third, 4)
	must(t, c.trim(0, 32*mib))
	must(t, c.writeFUA(3*gib, randomBytes(5, 8*mib)))
}
