package main

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestImportSeesThroughADownloadsName(t *testing.T) {
	r := newPool(t)
	r.file("disk", noise(1, 64*kib))
	r.shell(`gzip <disk >cut.vhd.gz; xz <disk >headless.qcow2.xz; gzip <disk >whole.img.gz
		qemu-img convert -O qcow2 disk fetching.qcow2; touch fetching.qcow2.aria2`)
	for _, name := range []string{"cut.vhd.1", "cut.vhd?sv=2020&sig=a.b"} {
		r.refusesImage("is named as", r.file(name, noise(1, 64*kib)))
	}
	r.refusesImage("is named as", r.path("cut.vhd.gz"))
	r.refusesImage("is named as", r.path("headless.qcow2.xz"))
	for _, name := range []string{"x.img.part", "x.vhd.partial", "x.crdownload"} {
		r.refusesImage("download", r.file(name, noise(1, 64*kib)))
	}
	r.refusesImage("download", r.path("fetching.qcow2"))
	r.ok("volume", "import", "gz", r.path("whole.img.gz"))
	for _, name := range []string{"sda1.part", "disk.img.1", "disk.1"} {
		r.ok("volume", "import", name, r.file(name, noise(1, 64*kib)))
	}
}

func TestImportRefusesMoreThatIsNoDisk(t *testing.T) {
	r := newPool(t)
	r.file("disk", noise(1, 64*kib))
	r.shell(`xz --format=lzma -0 <disk >fast; xz --format=lzma -7 <disk >tight
		qemu-img create -f qcow2 --object secret,id=s,data=x -o encrypt.format=aes,encrypt.key-secret=s locked 1M`)
	r.refusesImage("lzma", r.path("fast"))
	r.refusesImage("lzma", r.path("tight"))
	r.refusesImage("is encrypted", r.path("locked"))
	r.refusesImage("web page", r.file("page", []byte("<!DOCTYPE html><pre>\x1b[31mBad gateway")))
}

func TestImportSaysWhatItCannotTellOrLeavesOut(t *testing.T) {
	r := newPool(t)
	r.file("disk", noise(1, mib))
	r.shell(`gzip -k disk; mkfs.ext4 -q ext4 2M; qemu-img convert -O qcow2 disk plain
		cp plain snapped; qemu-img snapshot -c monday snapped
		cp disk base; qemu-img create -f qcow2 -F raw -b base overlay; truncate -s 512K base`)
	const cannotTell = "whether it is whole"
	for i, test := range []struct {
		file, flag, phrase string
	}{
		{"disk", "--quiet=false", cannotTell},
		{"disk.gz", "--format=raw", "still compressed with gzip"},
		{"snapped", "--quiet", "monday"},
		{"overlay", "--follow-backing", "base has only 512 KiB"},
	} {
		r.expect(r.run("volume", "import", fmt.Sprint("v", i), r.path(test.file), test.flag), exitDone, test.phrase)
	}
	r.expect(r.pipe(noise(1, mib), "piped"), exitDone, cannotTell)
	for _, name := range []string{"ext4", "plain", "disk.gz"} {
		if o := r.run("volume", "import", name, r.path(name)); o.status != exitDone || strings.Contains(o.stderr, cannotTell) || strings.Contains(o.stderr, "warning") {
			t.Errorf("%s: status %d, %s", name, o.status, o.stderr)
		}
	}
}

func TestImportConvertsAFileNamedByItsDescriptor(t *testing.T) {
	r := newPool(t)
	r.file("disk", noise(1, 64*kib))
	r.shell(`qemu-img convert -O qcow2 disk image`)
	f, err := os.Open(r.path("image"))
	must(t, err)
	defer f.Close()
	r.ok("volume", "import", "v", fmt.Sprint("/dev/fd/", f.Fd()))
	r.holds("v", noise(1, 64*kib))
}
