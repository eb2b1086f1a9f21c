package image

// QEMU reads what lies past the end of a file as zeroes, and `qemu-img check`
// overlooks most such cuts. So the tables of each format are walked here, to see
// that all they point at is in the file. QEMU has accepted the header by then.

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"dedupvol/internal/fault"
)

// imageFile is one file of an image.
type imageFile struct {
	io.ReaderAt
	name string // for messages
	size int64
	// handle leads a child process to it, whether or not it has a path.
	handle string
}

func newImageFile(f *os.File, name string) (imageFile, error) {
	size, err := f.Seek(0, io.SeekEnd)
	return imageFile{f, name, size, descriptorPath(f)}, err
}

var errNotAFile = errors.New("QEMU reaches it by a protocol")

// openPart opens and holds another file of the image.
func (in *Input) openPart(path string) (imageFile, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) && strings.Contains(path, ":") {
		return imageFile{}, fmt.Errorf("%s cannot be checked: %w", path, errNotAFile)
	}
	if err == nil {
		_, err = in.hold(f, path)
	}
	if err != nil {
		return imageFile{}, err
	}
	return newImageFile(f, path)
}

// need fails unless a range is in the file.
func (f imageFile) need(off, length int64) error {
	switch {
	case off < 0 || length < 0 || off+length < 0:
		return fmt.Errorf("%s is damaged: its tables hold an impossible offset", f.name)
	case length > 0 && off+length > f.size:
		return fmt.Errorf("%s is cut short: it has %s, and lacks at least %s more; get it anew", f.name, fault.Size(f.size), fault.Size(off+length-f.size))
	}
	return nil
}

// read is for headers and other small pieces.
func (f imageFile) read(off, length int64) ([]byte, error) {
	if err := f.need(off, length); err != nil {
		return nil, err
	}
	p := make([]byte, length)
	_, err := f.ReadAt(p, off)
	return p, err
}

// table is an array of entries in a file.
type table struct{ off, entries, entryBytes int64 }

func (f imageFile) walk(ctx context.Context, t table, visit func(index int64, entry []byte) error) error {
	const batch = 8 << 10
	for first := int64(0); first < t.entries; first += batch {
		count := min(batch, t.entries-first)
		entries, err := f.read(t.off+first*t.entryBytes, count*t.entryBytes)
		for i := int64(0); i < count && err == nil; i++ {
			err = visit(first+i, entries[i*t.entryBytes:][:t.entryBytes])
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// clusters divides a disk into the units that a format allocates.
type clusters struct{ diskBytes, clusterBytes int64 }

func (c clusters) count() int64 { return divideUp(c.diskBytes, c.clusterBytes) }

// bytesOf returns how much of a cluster the disk uses, which is all but for the last.
func (c clusters) bytesOf(index int64) int64 {
	return max(0, min(c.clusterBytes, c.diskBytes-index*c.clusterBytes))
}

func divideUp(n, unit int64) int64 { return (n + max(unit, 1) - 1) / max(unit, 1) }

// tree is a directory of tables, whose entries stand for clusters.
type tree struct {
	clusters
	directoryOff, directoryEntryBytes int64
	tableEntries, tableEntryBytes     int64
	// tableOff reads an entry of the directory. It returns 0 if there is no table.
	tableOff func(entry []byte) int64
}

func (f imageFile) walkTree(ctx context.Context, t tree, visit func(cluster int64, entry []byte) error) error {
	directory := table{t.directoryOff, divideUp(t.count(), t.tableEntries), t.directoryEntryBytes}
	return f.walk(ctx, directory, func(i int64, entry []byte) error {
		off, first := t.tableOff(entry), i*t.tableEntries
		if off == 0 {
			return nil
		}
		return f.walk(ctx, table{off, min(t.tableEntries, t.count()-first), t.tableEntryBytes}, func(j int64, entry []byte) error {
			return visit(first+j, entry)
		})
	})
}

func big32(p []byte) int64    { return int64(binary.BigEndian.Uint32(p)) }
func big64(p []byte) int64    { return int64(binary.BigEndian.Uint64(p)) }
func little16(p []byte) int64 { return int64(binary.LittleEndian.Uint16(p)) }
func little32(p []byte) int64 { return int64(binary.LittleEndian.Uint32(p)) }
func little64(p []byte) int64 { return int64(binary.LittleEndian.Uint64(p)) }

// checkWhole refuses an image with missing parts, which QEMU would silently read as zeroes.
func (in *Input) checkWhole(ctx context.Context, f imageFile, info qemuInfo) error {
	if info.Encrypted {
		return fmt.Errorf("%s is encrypted: make a plain image of it with `qemu-img convert` and its secret, and import that", f.name)
	}
	disk := clusters{info.VirtualSize, info.ClusterBytes}
	switch info.Format {
	case "qcow2":
		return in.checkQcow2(ctx, f, info)
	case "qcow":
		return checkQcow(ctx, f, disk)
	case "qed":
		return checkQED(ctx, f, disk)
	case "vmdk":
		return in.checkVMDK(ctx, f, info)
	case "vpc":
		return checkVHD(ctx, f, disk)
	case "vhdx":
		return checkVHDX(ctx, f, disk)
	case "vdi":
		return checkVDI(ctx, f, disk)
	case "parallels":
		return checkParallels(ctx, f, disk)
	}
	return nil // a raw backing file may be of any length
}

func errNeedsParent(name, kind, remedy string) error {
	return fmt.Errorf("%s is a %s, which holds only the changes to a parent disk: merge the two (%s), and import the result", name, kind, remedy)
}

func checkVDI(ctx context.Context, f imageFile, disk clusters) error {
	const (
		typeAt, mapAt, dataAt, blockExtraAt = 76, 340, 344, 380
		typeFixed                           = 2          // later types depend on a parent
		firstUnallocated                    = 0xfffffffe // entries from here on have no data
	)
	head, err := f.read(0, sectorBytes)
	switch {
	case err != nil:
		return err
	case little32(head[typeAt:]) > typeFixed:
		return errNeedsParent(f.name, "differencing VDI", "VBoxManage clonemedium")
	case little32(head[blockExtraAt:]) != 0:
		return fmt.Errorf("%s has extra data before each block, which QEMU misreads: make a raw image of it with `VBoxManage clonemedium`", f.name)
	}
	return f.walk(ctx, table{little32(head[mapAt:]), disk.count(), 4}, func(i int64, entry []byte) error {
		if little32(entry) >= firstUnallocated {
			return nil
		}
		return f.need(little32(head[dataAt:])+little32(entry)*disk.clusterBytes, disk.bytesOf(i))
	})
}

// parallelsClusterMagic starts the images whose table counts in clusters, not in sectors.
const parallelsClusterMagic = "WithouFreSpacExt"

func checkParallels(ctx context.Context, f imageFile, disk clusters) error {
	const clusterSectorsAt, entriesAt, tableAt = 28, 32, 64
	head, err := f.read(0, tableAt)
	if err != nil {
		return err
	}
	disk.clusterBytes = little32(head[clusterSectorsAt:]) * sectorBytes
	unit := int64(sectorBytes)
	if strings.HasPrefix(string(head), parallelsClusterMagic) {
		unit = disk.clusterBytes
	}
	return f.walk(ctx, table{tableAt, little32(head[entriesAt:]), 4}, func(i int64, entry []byte) error {
		if little32(entry) == 0 {
			return nil
		}
		return f.need(little32(entry)*unit, disk.bytesOf(i))
	})
}
