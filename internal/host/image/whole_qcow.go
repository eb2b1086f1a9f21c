package image

import (
	"compress/flate"
	"context"
	"fmt"
	"io"
	"math/bits"
)

const (
	qcow2HeaderBytes = 112

	// The incompatible features of qcow2.
	qcow2ExternalData = 1 << 2
	qcow2Zstd         = 1 << 3
	qcow2Subclusters  = 1 << 4

	qcow2OffsetMask = 0x00ff_ffff_ffff_fe00
	qcow2Compressed = 1 << 62
	qcow2Zeroes     = 1 << 0
	qcow2Copied     = -1 << 63

	// qcowDirectoryAt is where qcow, qcow2 and QED all keep the offset of their directory.
	qcowDirectoryAt = 40
)

func qcow2Features(head []byte) int64 {
	const versionAt, featuresAt = 4, 72
	if big32(head[versionAt:]) < 3 {
		return 0
	}
	return big64(head[featuresAt:])
}

func (in *Input) checkQcow2(ctx context.Context, f imageFile, info qemuInfo) error {
	if info.Specific.Data.Corrupt {
		return fmt.Errorf("QEMU has marked %s as corrupt: mend a copy with `qemu-img check -r all`, and import that", f.name)
	}
	head, err := f.read(0, qcow2HeaderBytes)
	if err != nil {
		return err
	}
	features, data := qcow2Features(head), f
	if features&qcow2ExternalData != 0 {
		// QEMU looks for it from the working directory, not from the image's.
		if data, err = in.openPart(info.Specific.Data.DataFile); err != nil {
			return err
		}
	}
	t := tree{
		clusters: clusters{info.VirtualSize, info.ClusterBytes}, directoryOff: big64(head[qcowDirectoryAt:]), directoryEntryBytes: 8, tableEntryBytes: 8,
		tableOff: func(entry []byte) int64 { return big64(entry) & qcow2OffsetMask },
	}
	if features&qcow2Subclusters != 0 {
		t.tableEntryBytes = 16
	}
	t.tableEntries = t.clusterBytes / t.tableEntryBytes
	return f.walkTree(ctx, t, func(cluster int64, entry []byte) error {
		descriptor, length := big64(entry), t.bytesOf(cluster)
		switch {
		case descriptor&qcow2Compressed != 0:
			return checkCompressedCluster(f, descriptor, t.clusterBytes, features)
		case descriptor&(qcow2OffsetMask|qcow2Copied) == 0, descriptor&qcow2Zeroes != 0:
			return nil
		case features&qcow2Subclusters != 0: // the entry ends in a bit for each of 32 that holds data
			length = min(length, int64(bits.Len64(uint64(big32(entry[12:]))))*t.clusterBytes/32)
		}
		return data.need(descriptor&qcow2OffsetMask, length)
	})
}

// checkCompressedCluster unpacks a cluster if the file ends in its last sector,
// since the entry gives its length only in sectors.
func checkCompressedCluster(f imageFile, descriptor, clusterBytes, features int64) error {
	countBits := bits.TrailingZeros64(uint64(clusterBytes)) - 8
	offsetBits := 62 - countBits
	off := descriptor & (1<<offsetBits - 1)
	sectors := 1 + descriptor>>offsetBits&(1<<countBits-1)
	errCut := f.need(off&^(sectorBytes-1), sectors*sectorBytes)
	if errCut == nil || off >= f.size {
		return errCut
	}
	unpack := newZstdReader
	if features&qcow2Zstd == 0 {
		unpack = func(r io.Reader) (io.Reader, error) { return flate.NewReader(r), nil }
	}
	content, err := unpack(io.NewSectionReader(f, off, f.size-off))
	if err == nil {
		_, err = io.CopyN(io.Discard, content, clusterBytes)
	}
	if err != nil {
		return errCut
	}
	return nil
}

func checkQcow(ctx context.Context, f imageFile, disk clusters) error {
	const clusterBitsAt, tableBitsAt = 32, 33
	head, err := f.read(0, qcowDirectoryAt+8)
	if err != nil {
		return err
	}
	t := tree{disk, big64(head[qcowDirectoryAt:]), 8, 1 << head[tableBitsAt], 8, big64}
	offsetBits := 63 - head[clusterBitsAt]
	return f.walkTree(ctx, t, func(cluster int64, entry []byte) error {
		switch descriptor := big64(entry); {
		case descriptor == 0:
			return nil
		case descriptor < 0: // compressed, with its length above its offset
			return f.need(descriptor&(1<<offsetBits-1), descriptor>>offsetBits&(disk.clusterBytes-1))
		default:
			return f.need(descriptor, disk.bytesOf(cluster))
		}
	})
}

func checkQED(ctx context.Context, f imageFile, disk clusters) error {
	const tableClustersAt, zeroCluster = 8, 1
	head, err := f.read(0, qcowDirectoryAt+8)
	if err != nil {
		return err
	}
	t := tree{disk, little64(head[qcowDirectoryAt:]), 8, little32(head[tableClustersAt:]) * disk.clusterBytes / 8, 8, little64}
	return f.walkTree(ctx, t, func(cluster int64, entry []byte) error {
		if off := little64(entry); off != 0 && off != zeroCluster {
			return f.need(off, disk.bytesOf(cluster))
		}
		return nil
	})
}
