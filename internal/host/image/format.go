// Package image moves disk images into and out of a pool: raw files, block
// devices, streams, the formats that qemu-img reads, and NBD exports.
//
// An import gives the right disk or fails. Any bytes make a raw disk, and QEMU
// reads what a file lacks as zeroes, so most of the work is in noticing what is
// no disk, what is cut short, and what changes while it is read.
package image

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Raw is the format in which a file's bytes are the disk's bytes.
const Raw = "raw"

const (
	sectorBytes = 512
	// headBytes and tailBytes are what detect needs of the ends of a file.
	headBytes = 4 << 10
	tailBytes = sectorBytes
)

// format is a way to pack a disk into a file, or a kind of file that is no disk.
type format struct {
	name   string   // for those that qemu-img reads, its name for them
	unpack unpacker // set for a compression that is undone here
	advice string   // set for what cannot be imported, whose name is then a phrase
	offset int
	magic  string
}

const (
	vmdkSparseMagic = "KDMV"
	vmfsSparseMagic = "COWD"
)

func diskFormats() []format {
	return []format{
		{name: "qcow", magic: "QFI\xfb\x00\x00\x00\x01"},
		{name: "qcow2", magic: "QFI\xfb"},
		{name: "qed", magic: "QED\x00"},
		{name: "vmdk", magic: vmdkSparseMagic},
		{name: "vmdk", magic: vmfsSparseMagic},
		{name: "vhdx", magic: "vhdxfile"},
		{name: "vpc", magic: vhdCookie},
		{name: "vdi", offset: 64, magic: "\x7f\x10\xda\xbe"},
		{name: "parallels", magic: "WithoutFreeSpace"},
		{name: "parallels", magic: parallelsClusterMagic},
	}
}

func compressions() []format {
	return []format{
		{name: "gzip", unpack: unpackGzip, magic: "\x1f\x8b\x08"},
		{name: "xz", unpack: unpackXZ, magic: "\xfd7zXZ\x00"},
		{name: "zstd", unpack: unpackZstd, magic: "\x28\xb5\x2f\xfd"},
		{name: "zstd", unpack: unpackZstd, magic: "\x50\x2a\x4d\x18"}, // pzstd starts with a skippable frame
		{name: "bzip2", unpack: unpackBzip2, offset: 4, magic: "1AY&SY"},
	}
}

// unpackWith advises unpacking to a file. Through a pipe, an import could not tell
// that the unpacking had failed.
func unpackWith(command string) string {
	return "unpack it with `" + command + "` and import the disk image that comes out"
}

func convertWith(command string) string { return "make a raw image of it with `" + command + "`" }

func tarFormat() format {
	return format{name: "a tar archive, as an OVA is", advice: unpackWith("tar -xf"), offset: 257, magic: "ustar"}
}

func foreignFormats() []format {
	const restore = "restore it with the program that made it and import the result"
	return []format{
		tarFormat(),
		{name: "compressed with lz4", advice: unpackWith("lz4 -d"), magic: "\x04\x22\x4d\x18"},
		{name: "compressed with lz4", advice: unpackWith("lz4 -d"), magic: "\x02\x21\x4c\x18"},
		{name: "compressed with lzip", advice: unpackWith("lzip -d"), magic: "LZIP\x01"},
		{name: "compressed with lzop", advice: unpackWith("lzop -d"), magic: "\x89LZO\x00"},
		{name: "compressed with compress", advice: unpackWith("gzip -d"), magic: "\x1f\x9d\x90"},
		{name: "a zip archive", advice: unpackWith("unzip"), magic: "PK\x03\x04"},
		{name: "a 7z archive", advice: unpackWith("7z x"), magic: "7z\xbc\xaf\x27\x1c"},
		{name: "a RAR archive", advice: unpackWith("unrar x"), magic: "Rar!\x1a\x07"},
		{name: "a cpio archive", advice: unpackWith("cpio -i"), magic: "07070"},
		{name: "a Proxmox backup", advice: unpackWith("vma extract"), magic: "VMA\x00\x00\x00\x00\x01"},
		{name: "an Android sparse image", advice: convertWith("simg2img"), magic: "\x3a\xff\x26\xed"},
		{name: "an Expert Witness image", advice: convertWith("ewfexport"), magic: "EVF\x09\x0d\x0a\xff\x00"},
		{name: "a Bochs image", advice: convertWith("qemu-img convert"), magic: "Bochs Virtual HD Image"},
		{name: "a cloop image", advice: convertWith("qemu-img convert"), magic: "#!/bin/sh\n#V2.0 Format"},
		{name: "a partclone image", advice: convertWith("partclone.restore"), magic: "partclone-image"},
		{name: "an ntfsclone image", advice: convertWith("ntfsclone --restore-image"), magic: "\x00ntfsclone-image"},
		{name: "one part of a VMDK snapshot", advice: "import its descriptor with --follow-backing", magic: "\xbe\xba\xfe\xca\x00\x00\x00\x00"},
		{name: "a Windows file archive (WIM)", advice: restore, magic: "MSWIM\x00\x00\x00"},
		{name: "a Ceph RBD export stream", advice: restore, magic: "rbd diff v"},
		{name: "a Ceph RBD export stream", advice: restore, magic: "rbd image v2"},
		{name: "a btrfs send stream", advice: restore, magic: "btrfs-stream\x00"},
		{name: "a ZFS send stream", advice: restore, offset: 8, magic: "\xac\xcb\xba\xf5\x02\x00\x00\x00"},
		{name: "encrypted with age", advice: "decrypt it first", magic: "age-encryption.org/"},
		{name: "encrypted with openssl", advice: "decrypt it first", magic: "Salted__"},
	}
}

// CheckFormat refuses a name that is neither Raw nor a format to convert from.
func CheckFormat(name string) error {
	if name == Raw || slices.ContainsFunc(diskFormats(), func(f format) bool { return f.name == name }) {
		return nil
	}
	return fmt.Errorf("%q is not a disk format: use raw, qcow2, qcow, qed, vmdk, vhdx, vpc, vdi or parallels", name)
}

// detect names the format of a file from its first bytes.
func detect(head []byte) format {
	for _, f := range slices.Concat(diskFormats(), compressions(), foreignFormats()) {
		if len(head) >= f.offset && bytes.HasPrefix(head[f.offset:], []byte(f.magic)) {
			return f
		}
	}
	if isOldTar(head) {
		return tarFormat()
	}
	if isLZMA(head) {
		return format{name: "compressed with lzma", advice: unpackWith("xz -dc FILE >IMAGE")}
	}
	return detectText(head)
}

// isLZMA knows a header that has no magic: the usual properties, a dictionary of
// 64 KiB or more, a size that is unknown or plausible, and a first byte of zero.
func isLZMA(head []byte) bool {
	const dictionaryAt, sizeAt, dataAt = 1, 5, 13
	return len(head) > dataAt && bytes.HasPrefix(head, []byte("\x5d\x00\x00")) && little32(head[dictionaryAt:]) != 0 &&
		(little64(head[sizeAt:]) == -1 || little64(head[sizeAt:])>>48 == 0) && head[dataAt] == 0
}

// detectByTail names the formats that look raw but for their last sector.
func detectByTail(tail []byte) format {
	switch {
	case len(tail) < tailBytes:
	case bytes.HasPrefix(tail, []byte(vhdCookie)), bytes.HasPrefix(tail[1:], []byte(vhdCookie)): // the earliest footers are a byte short
		return format{name: "vpc"}
	case bytes.HasPrefix(tail, []byte("koly\x00\x00\x00\x04")):
		return format{name: "an Apple disk image", advice: convertWith("qemu-img convert -f dmg")}
	}
	return format{name: Raw}
}

// isOldTar knows by its checksum a tar header from before they had a magic.
func isOldTar(head []byte) bool {
	const checksumAt, checksumEnd = 148, 156
	if len(head) < sectorBytes {
		return false
	}
	stated, err := strconv.ParseInt(strings.Trim(string(head[checksumAt:checksumEnd]), " \x00"), 8, 64)
	for i, b := range head[:sectorBytes] {
		if checksumAt <= i && i < checksumEnd {
			b = ' '
		}
		stated -= int64(b)
	}
	return err == nil && stated == 0
}

const orRaw = ", or take its bytes as they are with --format raw"

// refusal returns nil for a format that can be imported.
func (f format) refusal(name string) error {
	if f.advice == "" {
		return nil
	}
	return fmt.Errorf("%s is %s: %s%s", name, f.name, f.advice, orRaw)
}
