package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"dedupvol/internal/service/content"
)

func TestImportAndExportKeepBytesAndHoles(t *testing.T) {
	bothWays(t, func(r *rig) {
		const size = 1<<40 + 777
		source, err := os.Create(r.path("in"))
		must(r, err)
		defer source.Close()
		pieces := map[int64][]byte{5000: noise(1, 3*mib), size - 9000: noise(2, 9000)}
		for off, piece := range pieces {
			_, err = source.WriteAt(piece, off)
			must(r, err)
		}
		r.expect(r.run("volume", "import", "vm", r.path("in")), exitDone, "import: ")
		copied := decode[content.Copied](r, "volume", "export", "vm", r.file("out", noise(3, 16*kib)))

		out, err := os.Open(r.path("out"))
		must(r, err)
		defer out.Close()
		info, err := out.Stat()
		must(r, err)
		if used := info.Sys().(*syscall.Stat_t).Blocks * 512; info.Size() != size || used > 4*mib || copied.DataBytes+copied.ZeroBytes != size {
			r.Errorf("the file is %d bytes and takes %d; copied %+v", info.Size(), used, copied)
		}
		for off, piece := range pieces {
			got := make([]byte, 5000+len(piece))
			_, err = out.ReadAt(got, off-5000)
			if must(r, err); !bytes.Equal(got, append(make([]byte, 5000), piece...)) {
				r.Errorf("the bytes at %d differ", off)
			}
		}
		streamed := slices.Concat(make([]byte, mib+1), noise(4, 100), make([]byte, 2*mib+3))
		r.put("stream", streamed)
		r.holds("stream", streamed)
	})
}

// readerFunc lets a test act in the middle of a stream.
type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestFailedImportLeavesNoVolume(t *testing.T) {
	bothWays(t, func(r *rig) {
		after := func(ctx context.Context, size int, rest io.Reader) outcome {
			return r.runWith(ctx, io.MultiReader(bytes.NewReader(noise(1, size)), rest), "volume", "import", "vm", "-")
		}
		r.expect(after(r.Context(), 3*mib, iotest.ErrReader(errors.New("cable cut"))), exitFailed, "cable cut")
		r.expect(after(r.Context(), 0, strings.NewReader("")), exitFailed, "empty")
		r.expect(after(r.Context(), 130*mib, strings.NewReader("")), exitFailed, "full")
		ctx, interrupt := context.WithCancel(r.Context())
		defer interrupt()
		r.expect(after(ctx, 3*mib, readerFunc(func([]byte) (int, error) {
			interrupt()
			<-r.Context().Done()
			return 0, io.EOF
		})), exitFailed, "interrupted")
		r.fails(exitFailed, "directory", "volume", "import", "vm", r.root)
		r.hasVolumes("")
		r.put("vm", noise(2, kib))
		r.expect(after(r.Context(), 3*mib, strings.NewReader("")), exitFailed, "exists")
		r.holds("vm", noise(2, kib))
	})
}

func TestImportNeverTakesAPackedImageAsRaw(t *testing.T) {
	r := newPool(t)
	data := slices.Concat(noise(1, 100*kib), make([]byte, 2*mib-200*kib), noise(2, 100*kib))
	raw := r.file("raw", data)
	for name, options := range map[string][]string{
		"qcow2": {"qcow2", "-c"}, "vmdk": {"vmdk"}, "vhdx": {"vhdx"}, "vdi": {"vdi"}, "fixed:vhd": {"vpc", "-o", "subformat=fixed,force_size"},
	} {
		r.tool("qemu-img", slices.Concat([]string{"convert", "-O"}, options, []string{raw, r.path(name)})...)
		r.expect(r.runWith(t.Context(), bytes.NewReader(r.read(r.path(name))), "volume", "import", name, "-"), exitFailed, options[0])
		r.expect(r.run("volume", "import", name, r.path(name)), exitDone, "converting from "+options[0])
		r.holds(name, data)
	}

	r.tool("gzip", "-k", raw)
	r.ok("volume", "import", "gz", raw+".gz", "--format", "raw")
	r.holds("gz", r.read(raw+".gz"))

	r.tool("qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", raw, r.path("overlay"))
	r.tool("qemu-img", "convert", "-O", "qcow2", "-o", "data_file="+r.path("data"), raw, r.path("external"))
	r.tool("qemu-img", "convert", "-O", "vmdk", "-o", "subformat=monolithicFlat", raw, r.path("flat.vmdk"))
	for _, name := range []string{"overlay", "external", "flat.vmdk"} {
		r.fails(exitFailed, "--follow-backing", "volume", "import", name, r.path(name))
		r.ok("volume", "import", name, r.path(name), "--follow-backing")
		r.holds(name, data)
	}
	t.Setenv("PATH", r.root)
	r.fails(exitFailed, "qcow2 image, and converting it needs qemu-img", "volume", "import", "none", r.path("qcow2"))
}

func TestExportSparesPools(t *testing.T) {
	bothWays(t, func(r *rig) {
		other := newPool(r.T)
		r.put("vm", noise(1, kib))
		must(r, os.Symlink(r.path("a"), r.path("link")))
		for _, path := range []string{r.path("a"), r.path("link"), r.path("pool/devices"), r.path("pool/lock")} {
			r.fails(exitFailed, "part of the pool", "volume", "export", "vm", path)
		}
		r.fails(exitFailed, "device dev2 of dedupvol pool", "volume", "export", "vm", other.path("b"))
		r.fails(exitFailed, "nope", "volume", "export", "nope", r.path("out"))
		r.absent(r.path("out"))
	})
}

func TestPipeBetweenTwoCommandsOnOnePool(t *testing.T) {
	r := newPool(t)
	data := noise(1, 4*mib)
	r.put("vm", data)
	pipe := func() (string, error) {
		export, load := r.program("volume", "export", "vm", "-"), r.program("volume", "import", "copy", "-")
		read, write, err := os.Pipe()
		must(t, err)
		export.Stdout, load.Stdin = write, read
		must(t, export.Start())
		write.Close()
		output, err := load.CombinedOutput()
		read.Close()
		return string(output), errors.Join(err, export.Wait())
	}
	if output, err := pipe(); err == nil || !strings.Contains(output, "start `dedupvol serve`") {
		t.Errorf("without a server: %v, %q", err, output)
	}
	r.serve()
	if output, err := pipe(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	r.holds("copy", data)
}
