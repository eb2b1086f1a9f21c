package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// refusesImage checks that an import fails for the right reason and leaves no volume.
func (r *rig) refusesImage(phrase, path string, flags ...string) {
	r.Helper()
	o := r.run(append([]string{"volume", "import", "wrong", path}, flags...)...)
	if o.status != exitFailed || !strings.Contains(o.stderr, phrase) {
		r.Errorf("%s: status %d, stderr %q; want a refusal with %q", path, o.status, o.stderr, phrase)
	}
	if r.run("volume", "delete", "wrong").status == exitDone {
		r.Errorf("%s left a volume", path)
	}
}

func (r *rig) pipe(data []byte, volume string, flags ...string) outcome {
	return r.runWith(r.Context(), bytes.NewReader(data), append([]string{"volume", "import", volume, "-"}, flags...)...)
}

func (r *rig) shell(script string) {
	r.Helper()
	r.systemTool(`set -e; cd "$0"; `+script, r.root)
}

func TestImportUnpacks(t *testing.T) {
	bothWays(t, func(r *rig) {
		data := slices.Concat(noise(1, 64*kib), make([]byte, mib), noise(2, 64*kib))
		r.file("disk", data)
		r.shell(`gzip -k disk; xz -k disk; zstd -q disk; bzip2 -k disk; gzip <disk.xz >disk.xz.gz
			qemu-img convert -O qcow2 disk disk.qcow2; xz disk.qcow2
			qemu-img convert -O vpc -o subformat=fixed,force_size disk disk.vhd; gzip disk.vhd`)
		for _, name := range []string{"disk.gz", "disk.xz", "disk.zst", "disk.bz2", "disk.xz.gz", "disk.qcow2.xz", "disk.vhd.gz"} {
			packed := r.read(r.path(name))
			r.ok("volume", "import", name, r.path(name))
			r.holds(name, data)
			r.expect(r.pipe(packed, "piped-"+name), exitDone, "unpacking")
			r.holds("piped-"+name, data)
			r.refusesImage("cut short", r.file("cut-"+name, packed[:len(packed)/2]))
		}
	})
}

func TestImportRefusesWhatIsNoDisk(t *testing.T) {
	r := newPool(t)
	r.file("disk", noise(1, 64*kib))
	r.shell(`tar -cf vm.ova disk; tar -czf vm.tgz disk; tar --format=v7 -cf old disk; tar --format=pax -cf pax disk`)
	for _, name := range []string{"vm.ova", "vm.tgz", "old", "pax"} {
		r.refusesImage("tar archive", r.path(name))
		r.expect(r.pipe(r.read(r.path(name)), "wrong"), exitFailed, "tar archive")
	}
	for text, phrase := range map[string]string{
		"\ufeff\n<!DOCTYPE html><title>404</title>":    "web page",
		"\xff\xfe<\x00h\x00t\x00m\x00l\x00>\x00":       "web page",
		`<?xml version="1.0"?><Error>Denied</Error>`:   "XML",
		`{"message": "Not Found"}`:                     "JSON",
		"404: Not Found":                               "error message",
		"version https://git-lfs.github.com/spec/v1\n": "Git LFS",
		"\x3a\xff\x26\xed\x01\x00\x00\x00":             "simg2img",
	} {
		r.refusesImage(phrase, r.file("x.qcow2", []byte(text)))
		r.expect(r.pipe([]byte(text), "wrong"), exitFailed, phrase)
	}
	r.refusesImage("Apple", r.file("apple", slices.Concat(noise(1, 4*kib), []byte("koly\x00\x00\x00\x04"), make([]byte, 504))))
	r.refusesImage("text", r.file("x.img", []byte("Sign in to continue.\n")))
	for _, name := range []string{"x.qcow2", "cut-fixed.VHD", "x-f001.vmdk", "x.img.xz"} {
		r.refusesImage("is named as", r.file(name, noise(1, 64*kib)))
		r.ok("volume", "import", name, r.path(name), "--format", "raw")
	}
	r.ok("volume", "import", "flat", r.file("x-flat.vmdk", noise(1, 64*kib)))
	r.expect(r.pipe([]byte("hello\n"), "hello"), exitDone, "only text")
	r.expect(r.pipe(noise(1, mib+1), "odd"), exitDone, "whole number of sectors")
}

// editVHD changes both copies of a VHD's footer, and mends their checksums.
func editVHD(image []byte, edit func(footer []byte)) []byte {
	image = bytes.Clone(image)
	for _, footer := range [][]byte{image[:512], image[len(image)-512:]} {
		if bytes.HasPrefix(footer, []byte("conectix")) {
			edit(footer)
			clear(footer[64:68])
			var sum uint32
			for _, b := range footer {
				sum += uint32(b)
			}
			binary.BigEndian.PutUint32(footer[64:], ^sum)
		}
	}
	return image
}

func TestImportOfVHDs(t *testing.T) {
	r := newPool(t)
	data := slices.Concat(make([]byte, 4*mib-64*kib), noise(1, 64*kib))
	r.file("disk", data)
	r.shell(`for kind in fixed dynamic; do qemu-img convert -O vpc -o subformat=$kind,force_size disk $kind; done`)
	for _, kind := range []string{"fixed", "dynamic"} {
		for i, creator := range []string{"wa\x00\x00", "vbox"} {
			name := kind + creator[:2+2*i]
			r.ok("volume", "import", name, r.file("a,b.vhd", editVHD(r.read(r.path(kind)), func(footer []byte) {
				copy(footer[28:], creator)
				copy(footer[56:], []byte{0, 120, 4, 17}) // a geometry that ends 16 KiB early
			})))
			r.holds(name, data)
		}
	}
	r.refusesImage("differencing", r.file("child", editVHD(r.read(r.path("dynamic")), func(footer []byte) { footer[63] = 4 })))
	r.refusesImage("cut short", r.file("headless", r.read(r.path("fixed"))[mib:]))

	// What the guest wrote at the start of its disk must not decide the format.
	nested := slices.Concat([]byte("\x1f\x8b\x08"), r.read(r.path("fixed"))[3:])
	r.ok("volume", "import", "nested", r.file("nested", nested))
	r.holds("nested", nested[:len(data)])
}

func TestImportRefusesFeaturesThatQEMUWouldMisread(t *testing.T) {
	r := newPool(t)
	r.file("disk", noise(1, 64*kib))
	r.shell(`for format in qcow2 vdi vhdx; do qemu-img convert -O $format disk $format; done`)
	const vhdxParameters = 3*mib + 64*kib
	for _, test := range []struct {
		format string
		off    int
		value  byte
		phrase string
	}{
		{"qcow2", 79, 2, "corrupt"}, {"vdi", 76, 4, "differencing"}, {"vdi", 381, 2, "extra data"},
		{"vhdx", vhdxParameters + 4, 2, "cannot be opened"}, // it has a parent
	} {
		image := r.read(r.path(test.format))
		image[test.off] = test.value
		r.refusesImage(test.phrase, r.file("edited", image))
	}
}

// VMware writes the header of a streamed VMDK again at the end, once it knows where the directory is.
func TestImportOfAVMDKWithAFooter(t *testing.T) {
	r := newPool(t)
	data := noise(1, 256*kib)
	r.file("disk", data)
	r.shell(`qemu-img convert -O vmdk -o subformat=streamOptimized disk vmdk; truncate -s %512 vmdk`)
	image, marker := r.read(r.path("vmdk")), make([]byte, 512)
	marker[0], marker[12] = 1, 3
	image = slices.Concat(image, marker, image[:512], make([]byte, 512))
	copy(image[56:], bytes.Repeat([]byte{0xff}, 8))
	r.ok("volume", "import", "vm", r.file("vmdk", image))
	r.holds("vm", data)
	r.refusesImage("cut short", r.file("vmdk", image[:len(image)/2]))
}

func TestImportOfImagesInSeveralFiles(t *testing.T) {
	r := newPool(t)
	data := noise(1, mib)
	r.file("disk", data)
	r.shell(`qemu-img convert -O vmdk -o subformat=monolithicFlat disk flat.vmdk
		qemu-img convert -O vmdk -o subformat=twoGbMaxExtentSparse disk split.vmdk
		qemu-img convert -O qcow2 disk base; qemu-img create -f qcow2 -F qcow2 -b base overlay
		qemu-img convert -O qcow2 -o data_file="$PWD/data" disk external
		qemu-img convert -O vmdk disk parent.vmdk; qemu-img create -f vmdk -F vmdk -b parent.vmdk child.vmdk`)
	descriptor := string(r.read(r.path("flat.vmdk")))
	_, bare, _ := strings.Cut(descriptor, "\n")
	r.refusesImage("--follow-backing", r.file("bare", []byte(bare)))
	r.ok("volume", "import", "bare", r.path("bare"), "--follow-backing")
	r.holds("bare", data)
	r.refusesImage("extents", r.file("zero.vmdk", []byte(strings.Replace(descriptor, "RW ", "RW 8 ZERO\nRW ", 1))), "--follow-backing")
	for _, text := range []string{descriptor, bare} {
		r.refusesImage("--follow-backing", r.file("stray", []byte(strings.Replace(text, "RW ", "\x1b\x00\nRW ", 1))))
		r.refusesImage("save it as UTF-8", r.file("mac", []byte(strings.ReplaceAll(text, "\n", "\r"))), "--follow-backing")
		r.refusesImage("save it as UTF-8", r.file("wide", []byte("\xff\xfe"+strings.Join(strings.Split(text, ""), "\x00")+"\x00")), "--follow-backing")
	}
	r.refusesImage("one part", r.path("split-s001.vmdk"))
	orphan := bytes.Replace(r.read(r.path("child.vmdk")), []byte("parentFileNameHint"), []byte("#arentFileNameHint"), 1)
	r.refusesImage("parent", r.file("orphan.vmdk", orphan), "--follow-backing")

	for image, part := range map[string]string{
		"flat.vmdk": "flat-flat.vmdk", "split.vmdk": "split-s001.vmdk", "overlay": "base", "external": "data", "child.vmdk": "parent.vmdk",
	} {
		r.ok("volume", "import", image, r.path(image), "--follow-backing")
		r.holds(image, data)
		must(t, os.Truncate(r.path(part), int64(len(r.read(r.path(part)))-kib)))
		r.refusesImage(part+" is cut short", r.path(image), "--follow-backing")
	}
}

func TestImportRefusesAnImageThatQEMUWrites(t *testing.T) {
	r := newPool(t)
	path := r.file("disk", noise(1, 64*kib))
	hold := func(flags ...string) (release func()) {
		qemu := exec.Command("qemu-io", append(flags, "-f", "raw", path)...)
		input, err := qemu.StdinPipe()
		must(t, err)
		output, err := qemu.StdoutPipe()
		must(t, err)
		must(t, qemu.Start())
		_, err = bufio.NewReader(output).ReadString('>') // its prompt
		must(t, err)
		return func() {
			input.Close()
			must(t, qemu.Wait())
		}
	}
	release := hold()
	r.refusesImage("open for writing", path)
	r.refusesImage("open for writing", path, "--format", "raw")
	redirected, err := os.Open(path)
	must(t, err)
	defer redirected.Close()
	r.expect(r.runWith(t.Context(), redirected, "volume", "import", "wrong", "-"), exitFailed, "open for writing")
	release()
	defer hold("-r")()
	r.ok("volume", "import", "vm", path)
}

func TestImportLooksAtPartitions(t *testing.T) {
	r := newPool(t)
	for name, test := range map[string]struct{ table, warning string }{
		"dos-aligned": {`label: dos\n2048,2048\n4096,,5\n6144,\n`, ""},
		"dos-63":      {`label: dos\n63,\n`, "partition 1 starts at sector 63"},
		"dos-logical": {`label: dos\n2048,2048\n4096,,5\n4104,64\n6207,\n`, "partition 6 starts at sector 6207"},
		"gpt-aligned": {`label: gpt\nfirst-lba: 34\n34,2014,21686148-6449-6E6F-744E-656564454649\n2048,\n`, ""},
		"gpt-odd":     {`label: gpt\n2048,2049\n4097,\n`, "partition 2 starts at sector 4097"},
	} {
		r.shell(`rm -f disk; truncate -s 8M disk; printf '` + test.table + `' | sfdisk -q --no-reread --no-tell-kernel disk
			qemu-img convert -O qcow2 disk disk.qcow2`)
		raw := r.read(r.path("disk"))
		for _, o := range []outcome{
			r.run("volume", "import", name, r.path("disk")), r.run("volume", "import", name+"-q", r.path("disk.qcow2")), r.pipe(raw, name+"-p"),
		} {
			if r.expect(o, exitDone, test.warning); test.warning == "" && strings.Contains(o.stderr, "warning") {
				t.Errorf("%s: %s", name, o.stderr)
			}
		}
		r.expect(r.pipe(raw[:4*mib], "wrong"), exitFailed, "cut short")
		r.expect(r.pipe(raw[:4*mib], name+"-cut", "--format", "raw"), exitDone, "cut short")
	}
	r.shell(`mkfs.ext4 -q ext4 8M; mkdir empty; genisoimage -quiet -o iso empty; truncate -s 300M xfs; mkfs.xfs -q xfs
		truncate -s 120M btrfs; mkfs.btrfs -q btrfs; mkfs.vfat -C fat 4096`)
	for _, name := range []string{"ext4", "iso", "xfs", "btrfs", "fat"} {
		r.ok("volume", "import", name, r.path(name))
		must(t, os.Truncate(r.path(name), 128*kib))
		r.refusesImage("cut short", r.path(name))
	}
}
