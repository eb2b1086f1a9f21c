package image

import (
	"bytes"
	"context"
	"fmt"
)

// A VHD ends in a footer. A dynamic one starts with a copy of it too.
const (
	vhdCookie = "conectix"

	vhdHeaderOffsetAt = 16
	vhdSizeAt         = 48
	vhdTypeAt         = 60

	vhdFixed   = 2
	vhdDynamic = 3
)

// isFixedVHD reports whether a file's last sector is the footer for all before it.
func isFixedVHD(tail []byte, fileBytes int64) bool {
	return len(tail) == sectorBytes && bytes.HasPrefix(tail, []byte(vhdCookie)) &&
		big32(tail[vhdTypeAt:]) == vhdFixed && big64(tail[vhdSizeAt:]) == fileBytes-sectorBytes
}

func checkVHD(ctx context.Context, f imageFile, disk clusters) error {
	footer, err := f.read(0, sectorBytes)
	if err != nil {
		return err
	}
	tail, err := f.read(f.size-sectorBytes, sectorBytes)
	if err != nil {
		return err
	}
	if !bytes.HasPrefix(footer, []byte(vhdCookie)) {
		footer = tail
	} else if isFixedVHD(tail, f.size) {
		return fmt.Errorf("%s is a fixed VHD of a disk that itself holds a VHD, which QEMU misreads: cut off its last 512 bytes, and import it with --format raw", f.name)
	}
	switch big32(footer[vhdTypeAt:]) {
	case vhdFixed:
		return f.need(sectorBytes, big64(footer[vhdSizeAt:]))
	case vhdDynamic:
		return checkDynamicVHD(ctx, f, disk, big64(footer[vhdHeaderOffsetAt:]))
	}
	return errNeedsParent(f.name, "differencing VHD", "Merge-VHD, or VBoxManage clonemedium")
}

func checkDynamicVHD(ctx context.Context, f imageFile, disk clusters, headerOff int64) error {
	const tableAt, unallocated = 16, 0xffffffff
	header, err := f.read(headerOff, sectorBytes)
	if err != nil {
		return err
	}
	// Each block starts with a bit for each of its sectors.
	bitmapBytes := divideUp(disk.clusterBytes/sectorBytes, 8*sectorBytes) * sectorBytes
	return f.walk(ctx, table{big64(header[tableAt:]), disk.count(), 4}, func(i int64, entry []byte) error {
		if big32(entry) == unallocated {
			return nil
		}
		return f.need(big32(entry)*sectorBytes+bitmapBytes, disk.bytesOf(i))
	})
}

// checkVHDX leaves a differencing image, and a log that needs replaying, for QEMU to refuse.
func checkVHDX(ctx context.Context, f imageFile, disk clusters) error {
	const (
		regionsAt       = 192 << 10
		blockTableGUID  = "\x66\x77\xc2\x2d\x23\xf6\x00\x42\x9d\x64\x11\x5e\x9b\xfd\x4a\x08"
		chunkBytes      = 1 << 23 * sectorBytes // after each, the table has an entry for a bitmap
		stateMask       = 7
		firstStateInUse = 6
		offsetUnit      = 1 << 20
	)
	header, err := f.read(regionsAt, 16)
	if err != nil {
		return err
	}
	return f.walk(ctx, table{regionsAt + 16, little32(header[8:]), 32}, func(_ int64, region []byte) error {
		off := little64(region[16:])
		if err := f.need(off, little32(region[24:])); err != nil || string(region[:16]) != blockTableGUID {
			return err
		}
		perChunk := divideUp(chunkBytes, disk.clusterBytes)
		return f.walk(ctx, table{off, disk.count() + (disk.count()-1)/perChunk, 8}, func(i int64, entry []byte) error {
			if i%(perChunk+1) == perChunk || little64(entry)&stateMask < firstStateInUse {
				return nil
			}
			return f.need(little64(entry)&^(offsetUnit-1), disk.bytesOf(i-i/(perChunk+1)))
		})
	})
}
