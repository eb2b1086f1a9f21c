package freeze

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/nbdclient"
)

const (
	pageBytes = 4 << 10
	// sampleBytes covers the superblock of every common file system.
	sampleBytes = 128 << 10
)

// CheckOnVolumes refuses a file system that lies on none of the volumes that are
// served at socket. Freezing it would do nothing for their snapshots.
//
// It follows the mount down to its nbd devices and FUSE files. Each is known by
// the name that it was connected with, by its size and by a sample of its
// content. A disk that cannot be compared with a volume is let through.
func CheckOnVolumes(ctx context.Context, mountpoint, socket string, volumes []string) error {
	if _, err := stat(mountpoint); err != nil {
		return fmt.Errorf("cannot freeze %s: %w", mountpoint, err)
	}
	err := checkDisks(ctx, kernel{"/sys", "/proc", "/dev"}.underFile(mountpoint, maxLayers), socket, volumes)
	if err != nil {
		return fmt.Errorf("cannot freeze %s for a snapshot of %s: %w; name the mount point of the volume itself, or leave out --freeze",
			mountpoint, strings.Join(volumes, ", "), err)
	}
	return nil
}

func checkDisks(ctx context.Context, disks []remoteDisk, socket string, volumes []string) error {
	if socket == "" {
		return errors.New("no server runs, so no volume of this pool is mounted")
	}
	if len(disks) == 0 {
		return errors.New("that file system is not on an NBD export")
	}
	var reasons []string
	for _, disk := range disks {
		source := disk.source()
		named := source.export != "" && source.socket != "" && hostpath.SameFile(source.socket, socket)
		switch wanted := slices.Contains(volumes, source.export); {
		case named && wanted && source.translated:
			return nil
		case named && !wanted && disk.compare(ctx, hostpath.SocketURI(socket, source.export, false)) == alike:
			reasons = append(reasons, fmt.Sprintf("%s, which is %s", disk.path, source.export))
			continue
		}
		// A volume may have been renamed since it was connected. And the empty
		// export name, a TCP address or a proxy can lead to any volume.
		for _, volume := range volumes {
			if disk.compare(ctx, hostpath.SocketURI(socket, volume, false)) != different {
				return ctx.Err()
			}
		}
		reasons = append(reasons, disk.path+", which holds another disk")
	}
	return fmt.Errorf("that file system is on %s", strings.Join(reasons, ", and on "))
}

// source is an export on a Unix socket.
type source struct {
	socket, export string
	translated     bool // QEMU may show the disk inside an image that the export holds
}

func (d remoteDisk) source() source {
	if s, err := stat(d.path); err == nil && s.Mode&unix.S_IFMT == unix.S_IFBLK {
		if attached, found := attach.ThisHost("").Serving(s.Rdev_major, s.Rdev_minor); found {
			return source{socket: attached.Socket, export: attached.Export}
		}
	}
	return sourceOf(d.command)
}

// sourceOf reads the command line of nbd-client, or of a program that was given
// an NBD URI. It returns the zero value where the command does not tell.
func sourceOf(command []string) (s source) {
	for i, word := range command {
		if socket, export := hostpath.ParseSocketURI(word); socket != "" {
			return source{absoluteOnly(socket), export, strings.Contains(command[0], "qemu")}
		}
		if i > 0 && slices.Contains([]string{"-N", "-name", "--name"}, command[i-1]) {
			s.export = word
		} else if info, err := os.Stat(word); err == nil && info.Mode().Type() == os.ModeSocket {
			s.socket = cmp.Or(s.socket, absoluteOnly(word))
		}
	}
	return s
}

// absoluteOnly drops a path that depends on another process's working directory.
func absoluteOnly(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return ""
}

type likeness int

const (
	unknown likeness = iota
	alike
	different
)

// compare compares the disk's size and some of its content with the export at uri.
func (d remoteDisk) compare(ctx context.Context, uri string) likeness {
	volume, err := nbdclient.Dial(ctx, uri)
	if err != nil {
		return unknown
	}
	defer volume.Close()
	// The page cache may hold what the volume has not been sent yet.
	disk, err := os.OpenFile(d.path, os.O_RDONLY|unix.O_DIRECT, 0)
	if err != nil {
		return unknown
	}
	defer disk.Close()
	size, err := disk.Seek(0, io.SeekEnd)
	if err != nil {
		return unknown
	}
	// A volume may have grown since it was attached, but cannot have shrunk.
	if size >= volume.Size()+pageBytes {
		return different
	}
	// LVM and LUKS put what they hold at these offsets unless told otherwise.
	for _, start := range slices.Compact([]int64{0, d.start}) {
		for _, header := range []int64{0, 1 << 20, 2 << 20, 16 << 20} {
			off := (start + header) &^ (pageBytes - 1)
			if off+sampleBytes <= min(size, volume.Size()) && sampleDiffers(disk, volume, off) {
				return different
			}
		}
	}
	return alike
}

// sampleDiffers reads the volume before and after the disk, so that it can pass
// over the pages that are being written meanwhile.
func sampleDiffers(disk *os.File, volume *nbdclient.Client, off int64) bool {
	aligned := device.AlignedBuffer(sampleBytes) // the disk is open for direct reads
	before, after := make([]byte, sampleBytes), make([]byte, sampleBytes)
	beforeErr := volume.ReadAt(before, off)
	_, diskErr := disk.ReadAt(aligned, off)
	if errors.Join(beforeErr, diskErr, volume.ReadAt(after, off)) != nil {
		return false
	}
	for at := 0; at < sampleBytes; at += pageBytes {
		page := before[at:][:pageBytes]
		if bytes.Equal(page, after[at:][:pageBytes]) && !bytes.Equal(page, aligned[at:][:pageBytes]) {
			return true
		}
	}
	return false
}
