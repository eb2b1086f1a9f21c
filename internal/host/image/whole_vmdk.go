package image

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"strconv"

	"dedupvol/internal/fault"
)

const (
	// vmdkExtentPattern matches a line of a descriptor, and captures the extent's
	// sectors, type, file, and first sector in that file.
	vmdkExtentPattern = `^[ \t]*(?:RW|RDONLY|NOACCESS)[ \t]+(\d+)[ \t]+([A-Z]+)(?:[ \t]+"([^"\r\n]+)"(?:[ \t]+(\d+))?)?`

	maxDescriptorBytes = 1 << 20

	// The header of a sparse extent. Its sizes and offsets are in sectors.
	vmdkFlagsAt        = 8
	vmdkCapacityAt     = 12
	vmdkGrainAt        = 20
	vmdkDescriptorAt   = 28
	vmdkTableEntriesAt = 44
	vmdkDirectoryAt    = 56
)

// vmdkDescriptor returns the text that describes a disk, and whether the file
// holds the disk's data too.
func vmdkDescriptor(f imageFile) (text []byte, embedded bool, err error) {
	text, err = f.read(0, min(f.size, maxDescriptorBytes))
	if err != nil || !bytes.HasPrefix(text, []byte(vmdkSparseMagic)) && !bytes.HasPrefix(text, []byte(vmfsSparseMagic)) {
		if err == nil && (bytes.Contains(text, []byte("R\x00W\x00")) || bytes.Contains(text, []byte("\r")) && !bytes.Contains(text, []byte("\n"))) {
			err = fmt.Errorf("%s is a VMDK descriptor in UTF-16 or without line feeds, which QEMU cannot read: save it as UTF-8 with Unix line endings", f.name)
		}
		return text, false, err
	}
	if err := f.need(0, sectorBytes); err != nil {
		return nil, false, err
	}
	head, text := text, nil
	if off := little64(head[vmdkDescriptorAt:]) * sectorBytes; off > 0 && bytes.HasPrefix(head, []byte(vmdkSparseMagic)) {
		if text, err = f.read(off, min(little64(head[vmdkDescriptorAt+8:])*sectorBytes, maxDescriptorBytes)); err != nil {
			return nil, false, err
		}
	}
	if text, _, _ = bytes.Cut(text, []byte{0}); len(text) == 0 {
		return nil, false, fmt.Errorf("%s is only one part of a VMDK: import the small .vmdk file that lists the parts, with --follow-backing", f.name)
	}
	return text, little64(head[vmdkCapacityAt:]) != 0, nil
}

func (in *Input) checkVMDK(ctx context.Context, f imageFile, info qemuInfo) error {
	if parent := info.Specific.Data.ParentCID; parent != nil && *parent != math.MaxUint32 && info.BackingFile == "" {
		return errNeedsParent(f.name, "VMDK snapshot", "vmkfstools -i, or VBoxManage clonemedium")
	}
	text, embedded, err := vmdkDescriptor(f)
	if err != nil {
		return err
	}
	if embedded {
		return checkSparseExtent(ctx, f)
	}
	extents := regexp.MustCompile("(?m)"+vmdkExtentPattern).FindAllStringSubmatch(string(text), -1)
	inBytes := func(sectors string) int64 {
		n, _ := strconv.ParseInt(sectors, 10, 64) // an absent offset is 0
		return n * sectorBytes
	}
	var total int64
	for _, extent := range extents {
		total += inBytes(extent[1])
	}
	if total != info.VirtualSize {
		return fmt.Errorf("%s lists extents of %s, but QEMU passes over those that are not RW or are of an unusual type, and would be %s off: "+
			"make a plain image of it with VMware's or VirtualBox's tools", f.name, fault.Size(total), fault.Size(max(total-info.VirtualSize, info.VirtualSize-total)))
	}
	for _, extent := range extents {
		path := extent[3]
		if !filepath.IsAbs(path) {
			path = filepath.Dir(info.Filename) + "/" + path
		}
		part, err := in.openPart(path)
		if err != nil {
			return err
		}
		switch extent[2] {
		case "FLAT", "VMFS":
			err = part.need(inBytes(extent[4]), inBytes(extent[1]))
		case "SESPARSE":
			in.Warnings = append(in.Warnings, path+" is an SEsparse extent, so it could not be checked for being cut short")
		default:
			err = checkSparseExtent(ctx, part)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func checkSparseExtent(ctx context.Context, f imageFile) error {
	const (
		directoryInFooter = -1
		hasMarkers        = 1 << 17
		markerBytes       = 12 // before a compressed grain: its sector u64, and its length u32
		zeroGrain         = 1

		vmfsCapacityAt, vmfsGrainAt, vmfsDirectoryAt, vmfsTableEntries = 12, 16, 20, 4096
	)
	head, err := f.read(0, sectorBytes)
	isVMFS := bytes.HasPrefix(head, []byte(vmfsSparseMagic))
	if err == nil && !isVMFS && little64(head[vmdkDirectoryAt:]) == directoryInFooter {
		head, err = f.read(f.size-2*sectorBytes, sectorBytes)
	}
	if err != nil {
		return err
	}
	offsetOf := func(entry []byte) int64 { return little32(entry) * sectorBytes }
	t := tree{
		clusters{little64(head[vmdkCapacityAt:]) * sectorBytes, little64(head[vmdkGrainAt:]) * sectorBytes},
		little64(head[vmdkDirectoryAt:]) * sectorBytes, 4, little32(head[vmdkTableEntriesAt:]), 4, offsetOf,
	}
	if isVMFS {
		t = tree{clusters{offsetOf(head[vmfsCapacityAt:]), offsetOf(head[vmfsGrainAt:])}, offsetOf(head[vmfsDirectoryAt:]), 4, vmfsTableEntries, 4, offsetOf}
	}
	compressed := !isVMFS && little32(head[vmdkFlagsAt:])&hasMarkers != 0
	var lastGrainOff int64
	err = f.walkTree(ctx, t, func(grain int64, entry []byte) error {
		if little32(entry) <= zeroGrain {
			return nil
		}
		if lastGrainOff = max(lastGrainOff, offsetOf(entry)); compressed {
			return nil
		}
		return f.need(offsetOf(entry), t.bytesOf(grain))
	})
	if err != nil || !compressed || lastGrainOff == 0 {
		return err
	}
	marker, err := f.read(lastGrainOff, markerBytes)
	if err != nil {
		return err
	}
	return f.need(lastGrainOff+markerBytes, little32(marker[8:]))
}
