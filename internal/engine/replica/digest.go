package replica

import (
	"cmp"
	"encoding/binary"
	"math"

	"github.com/zeebo/blake3"

	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/store/block"
	"dedupvol/snapshot"
)

// digester computes the digests of a volume's snapshots, one after the other. A digest is the
// sum, in four 64-bit lanes, of the BLAKE3 of each stored block's number and fingerprint.
// So that of a snapshot follows from the one before it, at the cost of their difference.
type digester struct {
	core *core.Core
	link *link
	last *core.Disk
	sum  [4]uint64
}

func (d *digester) close() {
	closeAll(d.last)
	d.last = nil
}

// of returns the digest of a snapshot.
func (d *digester) of(version snapshot.Version) (string, error) {
	disk, err := d.core.OpenVersion(version)
	if err != nil {
		return "", err
	}
	disk.ScanUntil(d.link.job)
	size, _ := disk.Size() // it cannot fail
	base := d.last
	defer closeAll(base)
	if d.last = nil; base != nil {
		if baseSize, _ := base.Size(); baseSize != size {
			base = nil
		}
	}
	if err := d.follow(disk, base); err != nil {
		closeAll(disk)
		return "", err
	}
	d.last = disk
	digest, _ := binary.Append(nil, binary.LittleEndian, [5]uint64{d.sum[0], d.sum[1], d.sum[2], d.sum[3], uint64(size)}) // the type is fixed
	return string(digest), nil
}

// follow changes the sum from base's, or from nothing, to disk's.
func (d *digester) follow(disk, base *core.Disk) error {
	source := disk.Describer()
	var baseSource *reading.Describer
	if base == nil {
		d.sum = [4]uint64{}
	} else {
		baseSource = base.Describer()
	}
	for blocks, err := range disk.Differing(base) {
		if err == nil {
			err = d.addAll(source, blocks, 1)
		}
		if err == nil && base != nil {
			for i, b := range blocks {
				blocks[i] = reading.Block{Offset: b.Offset}
			}
			err = d.addAll(baseSource, blocks, math.MaxUint64) // which is -1
		}
		if err = cmp.Or(err, d.link.pulse()); err != nil {
			return err
		}
	}
	return nil
}

func (d *digester) addAll(source *reading.Describer, blocks []reading.Block, sign uint64) error {
	if err := source.Describe(blocks); err != nil {
		return err
	}
	for i := range blocks {
		if b := &blocks[i]; !b.Ref.IsHole() {
			d.add(b.Offset, &b.Fingerprint, sign)
		}
	}
	return nil
}

func (d *digester) add(at block.Offset, fingerprint *block.Fingerprint, sign uint64) {
	var input [8 + fingerprintBytes]byte
	binary.LittleEndian.PutUint64(input[:], uint64(at))
	copy(input[8:], fingerprint[:])
	hash := blake3.Sum256(input[:])
	for lane := range d.sum {
		d.sum[lane] += sign * binary.LittleEndian.Uint64(hash[8*lane:])
	}
}
