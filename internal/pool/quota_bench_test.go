package pool

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"testing"

	"dedupvol/internal/store/device/simdisk"
)

// BenchmarkWritesUnderAQuota overwrites random blocks of a volume that has a snapshot. It is for
// profiles, which show the share of the charge more exactly than two timings can.
func BenchmarkWritesUnderAQuota(b *testing.B) {
	const blocks = 64 << 10
	disk := simdisk.NewMachine(1).NewDisk(1 << 30)
	err := Create(membersOf(disk), Config{})
	p, openErr := Open(membersOf(disk), Options{})
	if err = errors.Join(err, openErr); err != nil {
		b.Fatal(err)
	}
	data, random := make([]byte, BlockSize), rand.New(rand.NewPCG(1, 1))
	err = errors.Join(p.CreateServedVolume("v", blocks*BlockSize, Serving{QuotaBytes: 3 * blocks * BlockSize}), p.withDisks([]string{"v"}, func(d []*Disk) (err error) {
		write := func(at int64) {
			binary.LittleEndian.PutUint64(data, random.Uint64())
			_, writeErr := d[0].WriteAt(data, at*BlockSize)
			err = errors.Join(err, writeErr)
		}
		for at := range int64(blocks) {
			write(at)
		}
		_, snapshotErr := p.CreateSnapshot("v", "s")
		for b.Loop() {
			write(random.Int64N(blocks))
		}
		return errors.Join(err, snapshotErr)
	}), p.Close())
	if err != nil {
		b.Fatal(err)
	}
}
