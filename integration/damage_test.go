package integration

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
)

// corrupt flips one bit of a block, which it finds on the devices by its content.
func (p *pool) corrupt(block []byte) {
	p.t.Helper()
	for _, device := range p.devices {
		if at := bytes.Index(readFile(p.t, device), block); at >= 0 {
			overwrite(p.t, device, int64(at)+100, []byte{block[100] ^ 1})
			return
		}
	}
	p.t.Fatal("the block is on no device")
}

// wantDamage runs a command that must find damage, and compares the owners it names with want.
func (p *pool) wantDamage(want []string, args ...string) {
	p.t.Helper()
	type report struct {
		Damage []struct {
			Volume, Snapshot string
			Offset, Length   int64
		}
	}
	var got []string
	for _, owner := range decode[report](p.t, p.launch(append(args, "--json")...).exits(exitDamage)).Damage {
		got = append(got, fmt.Sprintf("%s@%s %d+%d", owner.Volume, owner.Snapshot, owner.Offset, owner.Length))
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		p.t.Errorf("%s names %q, want %q", args[0], got, want)
	}
}

// badOffset is where the volume "disk" of a damagedPool holds the bad block.
const badOffset = 100 * blockBytes

// damagedPool has one bad block. It returns the true content of "disk", and the block's owners.
func damagedPool(t *testing.T) (p *pool, data []byte, owners []string) {
	t.Helper()
	p = newPool(t, 1, 64*mib)
	data = randomBytes(1, 4*mib)
	p.load("disk", data)
	p.run("snapshot", "create", "disk@before")
	p.load("other", data[badOffset-2*blockBytes:][:4*blockBytes])
	p.stop()
	p.corrupt(data[badOffset:][:blockBytes])
	p.serve()
	return p, data, []string{"disk@ 409600+4096", "disk@before 409600+4096", "other@ 8192+4096"}
}

func TestBadBlockIsContainedNamedAndHealed(t *testing.T) {
	t.Parallel()
	p, data, owners := damagedPool(t)
	c := p.dial("disk")
	_, err := c.read(badOffset, blockBytes)
	wantErrno(t, err, syscall.EIO)
	c.wantData(0, data[:badOffset])
	c.wantData(badOffset+blockBytes, data[badOffset+blockBytes:])
	p.wantDamage(owners, "scrub")

	// The pool must remember the block as bad, or this write would be deduplicated onto it.
	p.restart()
	p.load("elsewhere", data[badOffset:][:blockBytes])
	p.wantContent("elsewhere", data[badOffset:][:blockBytes])
	p.run("scrub")
	p.wantContent("disk", data)
	p.wantContent("disk@before", data)
}

func TestDrainCarriesOnPastABadBlock(t *testing.T) {
	t.Parallel()
	p, data, owners := damagedPool(t)
	p.run("device", "add", "--size", "64M", p.path("new.img"))
	p.wantDamage(owners, "migrate", "--from", "dev1")
	c := p.dial("disk")
	_, err := c.read(badOffset, blockBytes)
	wantErrno(t, err, syscall.EIO)
	c.wantData(0, data[:badOffset])

	must(t, c.writeFUA(badOffset, data[badOffset:][:blockBytes]))
	p.run("device", "remove", "dev1")
	p.wantContent("disk@before", data)
}

func TestDegradedPoolServesOnlyWhatIsRight(t *testing.T) {
	t.Parallel()
	const size, piece = 96 * mib, 256 * kib
	p := newPool(t, 3, 64*mib)
	data := randomBytes(1, size)
	p.load("disk", data)
	p.stop()

	// Any one device may go, whichever holds the metadata.
	for i, device := range p.devices {
		putBack := hide(t, device)
		p.launch("serve", "--run", "true").fails(fmt.Sprint("dev", i+1), "--degraded")
		p.serve("--degraded")
		c := p.dial("disk")
		wantErrno(t, c.write(0, data[:blockBytes]), syscall.EPERM)
		var readable int64
		for offset := int64(0); offset < size; offset += piece {
			got, err := c.read(offset, piece)
			if errors.Is(err, syscall.EIO) {
				continue
			}
			must(t, err)
			wantBytes(t, fmt.Sprint("degraded read at ", offset), got, data[offset:][:piece])
			readable += piece
		}
		t.Logf("without dev%d, %d of %d MiB can be read", i+1, readable/mib, size/mib)
		if readable == 0 {
			t.Errorf("without dev%d nothing can be read, though the data cannot all have been there", i+1)
		}
		p.stop()
		putBack()
	}
	p.serve()
	p.wantContent("disk", data)
}
