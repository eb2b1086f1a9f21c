package replica_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"dedupvol/internal/engine/replica"
	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
	"dedupvol/internal/store/device/simdisk"
)

const (
	mib         = 1 << 20
	volumeBytes = 4 * mib
)

type (
	request = replica.Request
	limits  = replica.Limits
)

// site is a pool on a simulated disk, which is checked when its test ends.
type site struct {
	*testing.T
	*pool.Pool
	machine *simdisk.Machine
	disk    *simdisk.Disk
	options pool.Options
	damaged bool
}

func newSite(t *testing.T) *site {
	s := &site{T: t, machine: simdisk.NewMachine(1)}
	s.disk = s.machine.NewDisk(256 * mib)
	s.must(pool.Create([]pool.Member{{Path: "disk", Device: s.disk.Open()}}, pool.Config{}))
	s.open()
	t.Cleanup(func() {
		if report, err := s.Check(context.WithoutCancel(t.Context()), false); !s.damaged && (err != nil || len(report.Findings) > 0) {
			t.Errorf("findings %+v (%v)", report.Findings, err)
		}
		s.must(s.Close())
	})
	return s
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) open() {
	p, err := pool.Open([]pool.Member{{Path: "disk", Device: s.disk.Open()}}, s.options)
	s.must(err)
	s.Pool = p
}

func (s *site) restart() {
	s.must(s.Close())
	s.open()
}

// write fills some blocks with the contents that are numbered from content on. It makes the
// volume if there is none.
func (s *site) write(volume string, first, blocks, content int) {
	s.Helper()
	if err := s.CreateVolume(volume, volumeBytes); !errors.Is(err, pool.ErrExists) {
		s.must(err)
	}
	d, err := s.OpenDisk(volume)
	s.must(err)
	for i := range blocks {
		_, err := d.WriteAt(pooltest.Content(content+i), int64(first+i)*pool.BlockSize)
		s.must(err)
	}
	s.must(d.Close())
}

// commit is write, followed by the snapshot VOLUME@NAME.
func (s *site) commit(export string, first, blocks, content int) {
	s.Helper()
	volume, name, _ := strings.Cut(export, "@")
	s.write(volume, first, blocks, content)
	s.must(pooltest.ErrorOf(s.CreateSnapshot(volume, name)))
}

func (s *site) read(export string) []byte {
	s.Helper()
	d, err := s.OpenDisk(export)
	s.must(err)
	size, _ := d.Size()
	data := make([]byte, size)
	s.must(cmp.Or(pooltest.ErrorOf(d.ReadAt(data, 0)), d.Close()))
	return data
}

// snapshots describes each snapshot by all that must travel with it.
func (s *site) snapshots() map[string]string {
	s.Helper()
	infos, err := s.Snapshots("")
	s.must(err)
	all := map[string]string{}
	for _, i := range infos {
		export := i.Volume + "@" + i.Name
		all[export] = fmt.Sprint(i.SizeBytes, i.Created.UnixNano(), i.Held, crc32.ChecksumIEEE(s.read(export)))
	}
	return all
}

func (s *site) expectLike(other *site) {
	s.Helper()
	if got, want := s.snapshots(), other.snapshots(); !maps.Equal(got, want) {
		s.Fatalf("the destination has\n%v\nand the source\n%v", got, want)
	}
}

func (s *site) expectNames(want ...string) {
	s.Helper()
	if got := slices.Sorted(maps.Keys(s.snapshots())); !slices.Equal(got, want) {
		s.Fatalf("snapshots %v; want %v", got, want)
	}
}

// pipe is one direction of a link. It never makes a writer wait, and ends after limit bytes.
type pipe struct {
	sync.Mutex
	ready  sync.Cond
	all    []byte
	read   int
	limit  int
	closed bool
}

func newPipe(limit int) *pipe {
	p := &pipe{limit: limit}
	p.ready.L = p
	return p
}

func (p *pipe) Write(data []byte) (n int, err error) {
	p.Lock()
	defer p.Unlock()
	defer p.ready.Broadcast()
	if !p.closed {
		n = min(len(data), p.limit-len(p.all))
	}
	if p.all = append(p.all, data[:n]...); n < len(data) {
		p.closed, err = true, io.ErrClosedPipe
	}
	return n, err
}

func (p *pipe) Read(data []byte) (int, error) {
	p.Lock()
	defer p.Unlock()
	for p.read == len(p.all) {
		if p.closed {
			return 0, io.EOF
		}
		p.ready.Wait()
	}
	n := copy(data, p.all[p.read:])
	p.read += n
	return n, nil
}

func (p *pipe) close() {
	p.Lock()
	defer p.Unlock()
	p.closed = true
	p.ready.Broadcast()
}

type duplex struct {
	io.Reader
	io.Writer
}

// try runs a request over a link that is cut once s has sent so many bytes, and returns those too.
func (s *site) try(other *site, r request, l limits, cutAt int) (replica.Report, []byte, error) {
	out, in := newPipe(cutAt), newPipe(math.MaxInt)
	var group sync.WaitGroup
	group.Go(func() {
		_ = other.ServeRemote(s.Context(), duplex{out, in}, l, nil) // the side that began learns of any failure
		in.close()
	})
	r.All = len(r.Volumes) == 0
	report, err := s.Replicate(s.Context(), duplex{in, out}, r, nil)
	out.close()
	group.Wait()
	return report, out.all, err
}

// run wants a request to fail for just the volumes in refusals, which maps each to a part of its error.
func (s *site) run(other *site, r request, l limits, refusals map[string]string) replica.Report {
	s.Helper()
	report, _, err := s.try(other, r, l, math.MaxInt)
	s.must(err)
	refused := 0
	for _, v := range report.Volumes {
		want, wanted := refusals[v.Name]
		if wanted {
			refused++
		}
		if wanted != (v.Error != "") || !strings.Contains(v.Error, want) {
			s.Fatalf("%s: the error is %q; want %q", v.Name, v.Error, want)
		}
	}
	if refused != len(refusals) {
		s.Fatalf("%+v lacks some of %v", report.Volumes, refusals)
	}
	return report
}

// mirror wants all volumes to arrive, and nothing else to be left.
func (s *site) mirror(other *site) replica.Report {
	s.Helper()
	report := s.run(other, request{Prune: true}, limits{}, nil)
	other.expectLike(s)
	return report
}

// expectBlocks wants so many blocks to have travelled, with little else.
func (s *site) expectBlocks(report replica.Report, blocks int) {
	s.Helper()
	if got := (report.SentBytes + report.ReceivedBytes) / pool.BlockSize; got < int64(blocks) || got > int64(blocks+blocks/50+6) {
		s.Fatalf("the bytes of %d blocks travelled; want %d", got, blocks)
	}
}
