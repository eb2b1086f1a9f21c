package image

import (
	"fmt"
	"slices"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
)

const (
	// layoutBytes covers a GPT with its entries, and the superblock of btrfs.
	layoutBytes = 68 << 10
	// maxLogicalPartitions bounds the chain of extended boot records.
	maxLogicalPartitions = 128
	// protectsGPT is the type of the MBR entry that covers a disk with a GPT.
	protectsGPT = 0xee
)

// layout collects a disk's partition tables and superblock while its data is copied in order.
type layout struct {
	head    [layoutBytes]byte
	logical []partition
	// The logical partitions are a chain of boot records inside an extended one.
	extendedStart, nextRecord int64
}

// partition is in bytes.
type partition struct {
	number     int
	start, end int64
	// holdsData is false for one that only reserves room or holds others.
	holdsData bool
}

func (l *layout) observe(p []byte, off int64) {
	if off < layoutBytes {
		copy(l.head[off:], p)
	}
	if off == 0 {
		for _, primary := range bootRecord(l.head[:], 0) {
			if !primary.holdsData {
				l.extendedStart, l.nextRecord = primary.start, primary.start
			}
		}
	}
	for l.nextRecord > 0 && off <= l.nextRecord && l.nextRecord+sectorBytes <= off+int64(len(p)) {
		at := l.nextRecord
		l.nextRecord = 0
		for _, entry := range bootRecord(p[at-off:], at) {
			if entry.holdsData {
				entry.number = 5 + len(l.logical)
				l.logical = append(l.logical, entry)
			} else if next := entry.start - at + l.extendedStart; next > at && len(l.logical) < maxLogicalPartitions {
				l.nextRecord = next
			}
		}
	}
}

// bootRecord returns the entries of an MBR or an extended boot record, whose
// sectors count from base. It returns none for what only looks like one.
func bootRecord(sector []byte, base int64) (entries []partition) {
	const entriesAt, entryBytes = 446, 16
	if string(sector[510:512]) != "\x55\xaa" {
		return nil
	}
	for i := range 4 {
		entry := sector[entriesAt+i*entryBytes:]
		status, kind, start, length := entry[0], entry[4], base+little32(entry[8:])*sectorBytes, little32(entry[12:])*sectorBytes
		if status&^0x80 != 0 { // the boot code of a file system
			return nil
		}
		if kind != 0 && kind != protectsGPT && length > 0 {
			entries = append(entries, partition{i + 1, start, start + length, !slices.Contains([]byte{0x05, 0x0f, 0x85}, kind)})
		}
	}
	return entries
}

// gptHeader returns the header and the size of a sector, or nil.
func (l *layout) gptHeader() ([]byte, int64) {
	for _, unit := range []int64{sectorBytes, 4096} {
		// A GPT header without a protective MBR entry is left from an earlier use of the disk.
		if string(l.head[unit:][:8]) == "EFI PART" && l.hasProtectiveEntry() {
			return l.head[unit:], unit
		}
	}
	return nil, 0
}

func (l *layout) hasProtectiveEntry() bool {
	return slices.ContainsFunc([]int{450, 466, 482, 498}, func(typeAt int) bool { return l.head[typeAt] == protectsGPT })
}

func (l *layout) partitions() (found []partition) {
	const (
		entriesAt, countAt, entryBytesAt = 72, 80, 84
		minEntryBytes                    = 128
		biosBoot                         = "Hah!IdontNeedEFI"
		microsoftReserved                = "\x16\xe3\xc9\xe3\x5c\x0b\xb8\x4d\x81\x7d\xf9\x2d\xf0\x02\x15\xae"
	)
	header, unit := l.gptHeader()
	if header == nil {
		return append(bootRecord(l.head[:], 0), l.logical...)
	}
	off, step := little64(header[entriesAt:])*unit, max(minEntryBytes, little32(header[entryBytesAt:]))
	for i := 1; int64(i) <= little32(header[countAt:]) && off >= 0 && off <= layoutBytes-minEntryBytes; i, off = i+1, off+step {
		entry := l.head[off:]
		if kind := string(entry[:16]); kind != string(make([]byte, 16)) {
			found = append(found, partition{i, little64(entry[32:]) * unit, (little64(entry[40:]) + 1) * unit, kind != biosBoot && kind != microsoftReserved})
		}
	}
	return found
}

// fileSystem returns the kind and the stated size of one that starts at the disk's start.
func (l *layout) fileSystem() (kind string, size int64) {
	h := l.head[:]
	has := func(off int, magic string) bool { return string(h[off:][:len(magic)]) == magic }
	const ext, iso, btrfs = 1 << 10, 32 << 10, 64 << 10 // where their superblocks are
	switch {
	case has(0, "XFSB"):
		return "XFS", big32(h[4:]) * big64(h[8:])
	case has(0, "hsqs") && little16(h[28:]) == 4:
		return "SquashFS", little64(h[40:])
	case has(3, "NTFS    "):
		return "NTFS", little16(h[11:]) * little64(h[40:])
	case has(54, "FAT1") || has(82, "FAT32   "):
		return "FAT", little16(h[11:]) * max(little16(h[19:]), little32(h[32:]))
	case has(ext+56, "\x53\xef") && little32(h[ext+24:]) <= 6 && little32(h[ext+76:]) <= 1:
		const hasHighBits = 0x80
		blocks := little32(h[ext+4:])
		if little32(h[ext+96:])&hasHighBits != 0 {
			blocks += little32(h[ext+336:]) << 32
		}
		return "ext", blocks << (10 + little32(h[ext+24:]))
	case has(btrfs+64, "_BHRfS_M"):
		return "btrfs", little64(h[btrfs+209:]) // of this device alone
	case has(iso, "\x01CD001"):
		return "ISO9660", little32(h[iso+80:]) * little16(h[iso+128:])
	}
	return "", 0
}

// statesLength reports whether overrun would notice a cut that lost data.
func (l *layout) statesLength() bool {
	kind, _ := l.fileSystem()
	return kind != "" || len(l.partitions()) > 0
}

// overrun says what reaches past the end of a disk of this size, or returns "".
func (l *layout) overrun(size int64) string {
	describe := func(what string, end int64) string {
		return fmt.Sprintf("it has %s, and its %s goes on for another %s", fault.Size(size), what, fault.Size(end-size))
	}
	partitions := l.partitions()
	for _, p := range partitions {
		if p.end > size {
			return describe(fmt.Sprintf("partition %d", p.number), p.end)
		}
	}
	// On a partitioned disk, a superblock at the start may be left from an earlier use.
	if kind, end := l.fileSystem(); end > size && len(partitions) == 0 {
		return describe(kind+" file system", end)
	}
	return ""
}

func (l *layout) warnings(size int64) (warnings []string) {
	for _, p := range l.partitions() {
		if p.holdsData && p.start%pool.BlockSize != 0 {
			warnings = append(warnings, fmt.Sprintf("partition %d starts at sector %d, which is not aligned to 4 KiB: "+
				"it will share no blocks with aligned copies of its files, and writes to it are slower; move it to a multiple of 8 sectors",
				p.number, p.start/sectorBytes))
		}
	}
	const backupAt = 32
	if header, unit := l.gptHeader(); header != nil && little64(header[backupAt:])*unit >= size && l.overrun(size) == "" {
		warnings = append(warnings, "the disk ends before the backup of its partition table, though its partitions are whole: it was trimmed or cut short")
	}
	if _, isText := leadingText(l.head[:min(size, headBytes)]); isText && size < headBytes {
		warnings = append(warnings, "the input was only text, and no disk image")
	} else if size%sectorBytes != 0 && size > layoutBytes && l.overrun(size) == "" {
		warnings = append(warnings, "the disk is not a whole number of sectors long, so it may be cut short")
	}
	return warnings
}
