package probe

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"dedupvol/internal/store/device"
)

// Wipe zeroes every place where a signature can stand, so that no tool
// takes the device for what it was. It is no secure erase: the rest stays.
func Wipe(path string, d device.Device) error {
	size, err := d.Size()
	if err != nil {
		return err
	}
	const btrfsSecondCopy, btrfsThirdCopy = 64 << 20, 256 << 30 // from which `btrfs rescue` restores the first
	for _, r := range []struct{ start, end int64 }{
		{0, probeBytes}, {(size - probeBytes) &^ (sampleBytes - 1), size},
		{btrfsSecondCopy, btrfsSecondCopy + 4*kib}, {btrfsThirdCopy, btrfsThirdCopy + 4*kib},
	} {
		if err := zeroRange(d, max(r.start, 0), min(r.end, size)); err != nil {
			return err
		}
	}
	if err := d.Sync(); err != nil {
		return err
	}
	forgetPartitions(path)
	left, err := Look(path, d)
	if err == nil && left.Name != "" {
		err = fmt.Errorf("it still holds %s: erase that with `wipefs --all`", left.Name)
	}
	return err
}

// zeroRange writes only where there is data, so that a thin device stays thin.
func zeroRange(d device.Device, start, end int64) error {
	buffer, zeroes := make([]byte, sampleBytes), make([]byte, sampleBytes)
	for off := start; off < end; off += sampleBytes {
		n := min(sampleBytes, end-off)
		// A sector that cannot be read may well be written.
		if d.ReadAt(buffer[:n], off) == nil && bytes.Equal(buffer[:n], zeroes[:n]) {
			continue
		}
		if err := d.WriteAt(zeroes[:n], off); err != nil {
			return err
		}
	}
	return nil
}

// forgetPartitions removes the kernel's nodes for the partitions that a block
// device had, which would lead into the pool until the next boot. Rereading the
// table is not possible while the device is claimed. Only root may do this, and
// the pool works without it, so failures pass.
func forgetPartitions(path string) {
	var node unix.Stat_t
	if unix.Stat(path, &node) != nil || node.Mode&unix.S_IFMT != unix.S_IFBLK {
		return
	}
	disk, err := os.Open(path)
	if err != nil {
		return
	}
	defer disk.Close()
	partitions, _ := filepath.Glob(fmt.Sprintf("/sys/dev/block/%d:%d/*/partition", unix.Major(node.Rdev), unix.Minor(node.Rdev)))
	for _, file := range partitions {
		text, _ := os.ReadFile(file)
		if number, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 32); err == nil {
			partition := &unix.BlkpgPartition{Pno: int32(number)}
			request := unix.BlkpgIoctlArg{Op: unix.BLKPG_DEL_PARTITION, Datalen: int32(unsafe.Sizeof(*partition)), Data: (*byte)(unsafe.Pointer(partition))}
			_, _, _ = unix.Syscall(unix.SYS_IOCTL, disk.Fd(), unix.BLKPG, uintptr(unsafe.Pointer(&request)))
		}
	}
}
