// Package probe finds out what a device holds before a pool takes it, and wipes the
// signatures by which other tools would go on recognising that.
package probe

import (
	"encoding/binary"

	"dedupvol/internal/store/device"
)

const (
	kib = 1 << 10

	zfsLabelBytes = 256 * kib
	// probeBytes is read from each end. The signature that lies deepest is the
	// spare header of LUKS2, at up to 4 MiB.
	probeBytes = 4<<20 + 64*kib
)

// signature is a magic string and the offsets at which it can stand.
type signature struct {
	what    string
	magic   string
	offsets []int64
}

// signatures lists containers before what they may contain, and boot sectors
// last, because many formats carry one.
func signatures(size int64) []signature {
	at := func(offsets ...int64) []int64 { return offsets }
	const raid, zfs, fat = "an mdraid member", "a ZFS pool member", "a FAT file system"
	raid090, raid10 := size&^(64*kib-1)-64*kib, (size-8*kib)&^(4*kib-1)
	sectorsEnd := size &^ 511
	swapHeaders := at(4*kib-10, 8*kib-10, 16*kib-10, 32*kib-10, 64*kib-10)
	var zfsConfigs, uberblocks []int64
	zfsEnd := size &^ (zfsLabelBytes - 1)
	for _, label := range at(0, zfsLabelBytes, zfsEnd-2*zfsLabelBytes, zfsEnd-zfsLabelBytes) {
		zfsConfigs = append(zfsConfigs, label+16*kib+20) // the name of the first pair
		for off := int64(128 * kib); off < zfsLabelBytes; off += kib {
			uberblocks = append(uberblocks, label+off)
		}
	}
	return []signature{
		{"a qcow2 image", "QFI\xfb", at(0)},
		{"a VMDK image", "KDMV", at(0)},
		{"a VHDX image", "vhdxfile", at(0)},
		{"a VHD image", "conectix", at(0, size-512, size-511)},
		{"a VDI image", "\x7f\x10\xda\xbe", at(64)},
		{"a QED image", "QED\x00", at(0)},
		{"a Parallels image", "WithoutFreeSpace", at(0)},
		{"a Parallels image", "WithouFreSpacExt", at(0)},
		{"a VMDK image", "COWD", at(0)},
		{"data compressed with gzip", "\x1f\x8b\x08", at(0)},
		{"data compressed with xz", "\xfd7zXZ\x00", at(0)},
		{"data compressed with zstd", "\x28\xb5\x2f\xfd", at(0)},
		{"data compressed with bzip2", "1AY&SY", at(4)},
		{"data compressed with lz4", "\x04\x22\x4d\x18", at(0)},
		{"a zip archive", "PK\x03\x04", at(0)},
		{"a 7z archive", "7z\xbc\xaf\x27\x1c", at(0)},
		{"a tar archive", "ustar", at(257)},
		{"an SQLite database", "SQLite format 3\x00", at(0)},
		{"an Intel IMSM RAID member", "Intel Raid ISM Cfg Sig. ", at(sectorsEnd-2*512, sectorsEnd-2*4*kib)},
		{"a DDF RAID member", "\xde\x11\xde\x11", at(sectorsEnd-512, sectorsEnd-257*512, sectorsEnd-4*kib)},
		{"a bcache or bcachefs device", "\xc6\x85\x73\xf6", at(4*kib + 24)},
		{raid, "\xfc\x4e\x2b\xa9", at(0, 4*kib, raid10, raid090)},
		{raid, "\xa9\x2b\x4e\xfc", at(raid090)},
		{"a LUKS encrypted volume", "LUKS\xba\xbe", at(0)},
		{"a LUKS encrypted volume", "SKUL\xba\xbe", at(16*kib, 32*kib, 64*kib, 128*kib, 256*kib, 512*kib, 1<<20, 2<<20, 4<<20)},
		{"an LVM2 physical volume", "LABELONE", at(0, 512, 1024, 1536)},
		{"a Ceph BlueStore device", "bluestore block device", at(0)},
		{"a dm-vdo volume", "dmvdo001", at(0)},
		{"an XFS file system", "XFSB", at(0)},
		{"a btrfs file system", "_BHRfS_M", at(64*kib + 64)},
		{"an F2FS file system", "\x10\x20\xf5\xf2", at(kib)},
		{"a JFS file system", "JFS1", at(32 * kib)},
		{"an EROFS file system", "\xe2\xe1\xf5\xe0", at(kib)},
		{"a NILFS2 file system", "\x02\x00\x00\x00\x00\x00\x34\x34", at(kib, size&^(4*kib-1)-4*kib)},
		{"a UDF file system", "BEA01", at(32*kib + 1)},
		{"a SquashFS file system", "hsqs", at(0)},
		{"an NTFS file system", "NTFS    ", at(3)},
		{"an exFAT file system", "EXFAT   ", at(3)},
		{fat, "FAT12   ", at(54)},
		{fat, "FAT16   ", at(54)},
		{fat, "FAT32   ", at(82)},
		{"an ISO9660 file system", "CD001", at(32*kib + 1)},
		{"a swap area", "SWAPSPACE2", swapHeaders},
		{"a swap area with a hibernated system", "S1SUSPEND", swapHeaders},
		{extFileSystem, "\x53\xef", at(extSuperblock + 56)},
		{zfs, "\x00\x00\x00\x07version", zfsConfigs},
		{zfs, "\x0c\xb1\xba\x00\x00\x00\x00\x00", uberblocks},
		{zfs, "\x00\x00\x00\x00\x00\xba\xb1\x0c", uberblocks},
		{"a GPT partition table", "EFI PART", at(512, 4*kib, size-512, size-4*kib)},
		{"an MBR partition table", "\x55\xaa", at(510)},
	}
}

// Content is what a look at a device found.
type Content struct {
	// Name is such as "an ext4 file system", or "" if nothing was recognised.
	Name string
	// Blank says that all that was looked at is erased.
	Blank bool
}

// Look finds out what the device at path holds, by itself and with blkid where
// that is installed. It does not know a pool's own label.
func Look(path string, d device.Device) (c Content, err error) {
	e, err := readEnds(d)
	switch {
	case err != nil:
	case isErased(e.head) && isErased(e.tail):
		c.Blank, err = middleIsErased(path, d, e.size)
	default:
		if c.Name = e.recognise(); c.Name == "" {
			c.Name, err = askBlkid(path, e)
		}
	}
	return c, err
}

func (e ends) recognise() string {
	for _, s := range signatures(e.size) {
		for _, off := range s.offsets {
			if string(e.at(off, int64(len(s.magic)))) != s.magic {
				continue
			}
			if s.what == extFileSystem {
				return extVersion(e)
			}
			return s.what
		}
	}
	return ""
}

// ends holds the first and last bytes of a device.
type ends struct {
	head, tail []byte
	size       int64
}

func readEnds(d device.Device) (ends, error) {
	size, err := d.Size()
	if err != nil {
		return ends{}, err
	}
	length := min(size, probeBytes)
	e := ends{make([]byte, length), make([]byte, length), size}
	if err := d.ReadAt(e.head, 0); err != nil {
		return ends{}, err
	}
	return e, d.ReadAt(e.tail, size-length)
}

// at returns nil for a range that lies in neither end.
func (e ends) at(off, length int64) []byte {
	held := int64(len(e.head))
	if off >= 0 && off+length <= held {
		return e.head[off:][:length]
	}
	if off -= e.size - held; off >= 0 && off+length <= held {
		return e.tail[off:][:length]
	}
	return nil
}

const (
	extFileSystem = "an ext2, ext3 or ext4 file system"
	extSuperblock = kib
)

// extVersion tells the three apart by their feature flags.
func extVersion(e ends) string {
	const (
		hasJournal        = 0x04
		ext3Incompatibles = 0x1f
	)
	features := e.at(extSuperblock+92, 8)
	switch {
	case features == nil:
		return extFileSystem
	case binary.LittleEndian.Uint32(features[4:])&^ext3Incompatibles != 0:
		return "an ext4 file system"
	case binary.LittleEndian.Uint32(features)&hasJournal != 0:
		return "an ext3 file system"
	default:
		return "an ext2 file system"
	}
}
