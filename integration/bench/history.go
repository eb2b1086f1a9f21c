package main

import (
	"fmt"
	"math/rand/v2"
	"syscall"

	"golang.org/x/sync/errgroup"
)

const (
	blockBytes       = 4 * kib
	historyDiskBytes = gib
)

// disk is a file or an NBD export.
type disk struct {
	write func(p []byte, off int64) error
	flush func() error
}

// writeAll writes n pieces at depth 8, and flushes.
func (d disk) writeAll(n, pieceBytes int, piece func(i int, p []byte) (off int64)) {
	const depth = 8
	var group errgroup.Group
	for worker := range depth {
		group.Go(func() (err error) {
			p := make([]byte, pieceBytes)
			for i := worker; i < n && err == nil; i += depth {
				err = d.write(p, piece(i, p))
			}
			return err
		})
	}
	check(group.Wait())
	check(d.flush())
}

// noise fills p with bytes that neither compress nor repeat.
func noise(p []byte) {
	var seed [32]byte
	for i := range seed {
		seed[i] = byte(rand.Uint32())
	}
	_, _ = rand.NewChaCha8(seed).Read(p) // cannot fail
}

func (d disk) fill() {
	d.writeAll(historyDiskBytes/mib, mib, func(i int, p []byte) int64 {
		noise(p)
		return int64(i) * mib
	})
}

// scatter overwrites so many bytes in random blocks.
func (d disk) scatter(bytes int) { d.scatterOver(historyDiskBytes, bytes) }

func (d disk) scatterOver(diskBytes int64, bytes int) {
	d.writeAll(bytes/blockBytes, blockBytes, func(_ int, p []byte) int64 {
		noise(p)
		return rand.Int64N(diskBytes/blockBytes) * blockBytes
	})
}

func (s *server) use(export string, use func(disk)) {
	client := s.dial(export)
	use(disk{client.WriteAt, client.Flush})
	check(client.Close())
}

// diverge makes a full volume, then overwrites some of it before each snapshot.
func (s *server) diverge(volume string, snapshots, bytesEach int) {
	s.createVolume(volume, historyDiskBytes)
	s.use(volume, func(d disk) {
		d.fill()
		for i := range snapshots {
			d.scatter(bytesEach)
			s.admin("snapshot", "create", fmt.Sprint(volume, "@", i))
		}
	})
}

// history compares random reads of volumes with a long past to a plain one's.
func (b *bench) history() {
	s := b.newPool(32*gib, false)
	s.diverge("plain", 0, 0)
	s.diverge("snapped", 1000, mib)
	s.diverge("clone0", 0, 0)
	for i := range 100 {
		s.admin("snapshot", "create", fmt.Sprintf("clone%d@s", i))
		s.admin("snapshot", "clone", fmt.Sprintf("clone%d@s", i), fmt.Sprint("clone", i+1))
		s.use(fmt.Sprint("clone", i+1), func(d disk) { d.scatter(mib) })
	}
	const job = "--rw=randread --bs=4k --iodepth=32 --norandommap "
	volumes := [][2]string{{"plain", "A plain volume"}, {"clone100", "A clone 100 lines deep"}, {"snapped", "A volume under 1,000 snapshots"}}
	warm, cold := make([][]float64, len(volumes)), make([][]float64, len(volumes))
	for range b.rounds {
		for i, v := range volumes {
			s.stop(syscall.SIGTERM)
			s.chill()
			s.start()
			cold[i] = append(cold[i], fio(s.uri(v[0]), job+"--number_ios=20000").perSecond())
			fio(s.uri(v[0]), "--rw=read --bs=1m --iodepth=8")
			warm[i] = append(warm[i], fio(s.uri(v[0]), job+"--time_based --runtime=3").perSecond())
		}
	}
	header("4 KiB random reads, depth 32", "Warm (/s)", "To plain", "Cold (/s)", "To plain")
	for i, v := range volumes {
		row(v[1], number(median(warm[i])), ratio(median(warm[i])/median(warm[0])), number(median(cold[i])), ratio(median(cold[i])/median(cold[0])))
	}
	s.admin("check")
	s.remove()
}
