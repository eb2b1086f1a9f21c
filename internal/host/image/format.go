// Package image moves disk images into and out of a pool: raw files, block
// devices, streams, the formats that qemu-img reads, and NBD exports.
package image

import (
	"bytes"
	"fmt"
)

// Raw is the format in which a file's bytes are the disk's bytes.
const Raw = "raw"

// sniffBytes is how much of each end of a file detect needs.
const sniffBytes = 512

// format is a way to pack a disk into a file.
type format struct {
	name   string // for those that qemu-img reads, its name for them
	unpack string // otherwise, the command that writes the content to standard output
	offset int
	magic  string
}

func formats() []format {
	return []format{
		{name: "qcow", magic: "QFI\xfb\x00\x00\x00\x01"},
		{name: "qcow2", magic: "QFI\xfb"},
		{name: "qed", magic: "QED\x00"},
		{name: "vmdk", magic: "KDMV"},
		{name: "vmdk", magic: "COWD"},
		{name: "vmdk", magic: vmdkDescriptor},
		{name: "vhdx", magic: "vhdxfile"},
		{name: "vpc", magic: vpcCookie},
		{name: "vdi", offset: 64, magic: "\x7f\x10\xda\xbe"},
		{name: "parallels", magic: "WithoutFreeSpace"},
		{name: "parallels", magic: "WithouFreSpacExt"},
		{name: "gzip", unpack: "gzip -dc", magic: "\x1f\x8b\x08"},
		{name: "xz", unpack: "xz -dc", magic: "\xfd7zXZ\x00"},
		{name: "lzma", unpack: "xz -dc", magic: "\x5d\x00\x00\x80\x00"},
		{name: "zstd", unpack: "zstd -dc", magic: "\x28\xb5\x2f\xfd"},
		{name: "zstd", unpack: "zstd -dc", magic: "\x50\x2a\x4d\x18"}, // pzstd starts with a skippable frame
		{name: "bzip2", unpack: "bzip2 -dc", offset: 4, magic: "1AY&SY"},
		{name: "lz4", unpack: "lz4 -dc", magic: "\x04\x22\x4d\x18"},
		{name: "lz4", unpack: "lz4 -dc", magic: "\x02\x21\x4c\x18"},
		{name: "lzip", unpack: "lzip -dc", magic: "LZIP\x01"},
		{name: "lzop", unpack: "lzop -dc", magic: "\x89LZO\x00"},
		{name: "zip", unpack: "unzip -p", magic: "PK\x03\x04"},
		{name: "7z", unpack: "7z x -so", magic: "7z\xbc\xaf\x27\x1c"},
	}
}

const (
	vmdkDescriptor = "# Disk DescriptorFile"
	vpcCookie      = "conectix"
)

// CheckFormat refuses a name that is neither Raw nor a format to convert from.
func CheckFormat(name string) error {
	for _, f := range formats() {
		if name == Raw || name == f.name && f.unpack == "" {
			return nil
		}
	}
	return fmt.Errorf("%q is not a disk format: use raw, qcow2, qcow, qed, vmdk, vhdx, vpc, vdi or parallels", name)
}

// detect names the format of a file from its first and last bytes.
func detect(head, tail []byte) format {
	head = bytes.TrimPrefix(head, []byte("\ufeff")) // a VMDK descriptor is text
	for _, f := range formats() {
		if len(head) >= f.offset && bytes.HasPrefix(head[f.offset:], []byte(f.magic)) {
			return f
		}
	}
	if bytes.HasPrefix(tail, []byte(vpcCookie)) { // a fixed VHD is raw but for its footer
		return format{name: "vpc"}
	}
	return format{name: Raw}
}
