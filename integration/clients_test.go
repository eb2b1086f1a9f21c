package integration

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
)

type extent struct{ Offset, Length int64 }

// join appends next to ascending extents, merging it with the last if they touch.
func join(extents []extent, next extent) []extent {
	if n := len(extents) - 1; n >= 0 && extents[n].Offset+extents[n].Length == next.Offset {
		extents[n].Length += next.Length
		return extents
	}
	return append(extents, next)
}

// mapExtents returns the extents to which nbdinfo gives a status in a metadata context.
func mapExtents(t *testing.T, uri, context string, status int) (extents []extent) {
	t.Helper()
	type entry struct {
		extent
		Type int
	}
	for _, e := range decode[[]entry](t, run(t, "nbdinfo", "--json", "--map="+context, uri)) {
		if e.Type == status {
			extents = join(extents, e.extent)
		}
	}
	return extents
}

func wantExtents(t *testing.T, got, want []extent) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got extents %v, want %v", got, want)
	}
}

func TestCopyToolsRoundTrip(t *testing.T) {
	t.Parallel()
	// Noise, a hole, text, the noise again, and a tail that ends inside a block.
	image := slices.Concat(randomBytes(1, 16*mib), make([]byte, 16*mib), []byte(strings.Repeat("compress me\n", 1<<20)),
		randomBytes(1, 16*mib), randomBytes(2, 1536))
	for _, compression := range []string{"minlz", "s2", "zstd", "none"} {
		t.Run(compression, func(t *testing.T) {
			p := newPool(t, 2, 256*mib, "--compression", compression)
			source := writeFile(t, p.path("image"), image)
			p.createVolume("qemu", int64(len(image)))
			run(t, "qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", source, p.uri("qemu"))
			p.createVolume("libnbd", int64(len(image)))
			run(t, "nbdcopy", "--flush", "--connections=4", "--threads=4", p.uri("qemu"), p.uri("libnbd"))

			p.restart()
			run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", source, p.uri("libnbd"))
			p.wantContent("qemu", image)
			s := p.exactStatus()
			if want := (16*mib/blockBytes + 3 + 1) * blockBytes; s.UniqueBytes != want {
				t.Errorf("unique_bytes is %d, want %d: the noise, three blocks of text and the tail", s.UniqueBytes, want)
			}
			if shrank := s.StoredBytes < s.UniqueBytes; shrank == (compression == "none") {
				t.Errorf("stored_bytes is %d of %d unique", s.StoredBytes, s.UniqueBytes)
			}
		})
	}
}

func TestExportFeatures(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 256*mib)
	p.createVolume("disk", gib)
	p.run("snapshot", "create", "disk@empty")
	for _, feature := range []string{"flush", "fua", "trim", "zero", "fast-zero", "cache", "df", "multi-conn", "structured-reply"} {
		run(t, "nbdinfo", "--can", feature, p.uri("disk"))
	}
	run(t, "nbdinfo", "--is", "read-only", p.uri("disk@empty"))
	wantWords(t, run(t, "nbdinfo", "--list", p.uri("")), `export="disk"`, `export="disk@empty"`)
	launch(t, "nbdinfo", p.uri("absent")).fails("absent")

	c := p.dial("")
	large := randomBytes(1, 32*mib)
	must(t, c.write(1, large))
	c.wantData(1, large)
	wantErrno(t, c.write(gib-1, large[:2]), syscall.ENOSPC)
	_, err := c.read(gib-1, 2)
	wantErrno(t, err, syscall.EINVAL)
	c.wantData(0, append([]byte{0}, large[:10]...))
	wantErrno(t, p.dial("disk@empty").write(0, large[:512]), syscall.EPERM)
}

func TestAllocationMap(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 256*mib)
	p.createVolume("disk", 8*gib)
	c := p.dial("disk")
	must(t, c.write(0, randomBytes(1, mib)))
	must(t, c.write(2*mib, make([]byte, mib)))
	must(t, c.write(5*gib+100, []byte("x")))
	must(t, c.trim(64*kib, 64*kib))
	must(t, c.zero(512*kib, 4*kib))
	wantExtents(t, mapExtents(t, p.uri("disk"), "base:allocation", 0),
		[]extent{{0, 64 * kib}, {128 * kib, 384 * kib}, {516 * kib, 508 * kib}, {5 * gib, 4 * kib}})
}

func TestFioVerifies(t *testing.T) {
	t.Parallel()
	p := newPool(t, 2, 512*mib)
	for i, job := range [][]string{
		{"--bs=4k", "--verify_backlog=1024"},
		{"--bsrange=512-128k", "--fsync=256"},
		{"--bs=1m", "--rw=write", "--buffer_compress_percentage=50"},
	} {
		volume := fmt.Sprint("disk", i)
		p.createVolume(volume, 96*mib)
		fioVerify(t, p.uri(volume), 96*mib, job...).exits(0)
	}
	p.restart()
	fioVerify(t, p.uri("disk0"), 96*mib, "--bs=4k", "--verify_only").exits(0)
	p.run("scrub")
}
