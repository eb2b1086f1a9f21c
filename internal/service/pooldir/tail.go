package pooldir

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
)

// The tail holds clients' data, so it belongs in memory and not on the pool
// directory's disk, which may not be encrypted as the devices are. Its file is a
// page that names the boot and the pool directory, and then the pool's memory.
const (
	sharedMemory  = "/dev/shm"
	tailPrefix    = "dedupvol-tail-"
	tailName      = "tail"
	tailHeadBytes = 64 << 10 // the largest page
	// orphanAge is how long a tail is kept for a pool directory that is gone,
	// since it may only have been moved.
	orphanAge = time.Hour
)

// tailFile is a mapped file that outlives the process.
type tailFile struct {
	file   *os.File
	memory []byte
}

func (t *tailFile) Bytes() []byte { return t.memory[tailHeadBytes:] }

// Release puts zeroes in the mapping's place, so that a late read fails its
// checksum and does not crash the process.
func (t *tailFile) Release(needed bool) {
	_, _ = unix.MmapPtr(-1, 0, unsafe.Pointer(&t.memory[0]), uintptr(len(t.memory)), // at worst the file stays mapped
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_FIXED|unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if !needed {
		os.Remove(t.file.Name())
	}
	t.file.Close()
}

// openTail maps the pool's tail, in shared memory or else in the pool directory.
func (l *Lock) openTail() (*tailFile, error) {
	var dir unix.Stat_t
	if err := unix.Stat(string(l.Dir), &dir); err != nil {
		return nil, err
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return nil, err
	}
	defer removeOrphanTails() // after this pool has locked its own
	// A tail that is there already has to be the one that is used.
	if _, err := os.Lstat(l.file(tailName)); err != nil {
		if t, err := l.mapTail(filepath.Join(sharedMemory, fmt.Sprintf("%s%x-%x", tailPrefix, dir.Dev, dir.Ino)), dir.Uid, boot); err == nil {
			return t, nil
		}
	}
	return l.mapTail(l.file(tailName), dir.Uid, boot)
}

func (l *Lock) mapTail(path string, dirOwner uint32, boot []byte) (t *tailFile, err error) {
	// Root may not open another's file in a sticky directory with O_CREAT.
	f, err := os.OpenFile(path, os.O_RDWR|unix.O_NOFOLLOW, 0)
	made := errors.Is(err, fs.ErrNotExist)
	if made {
		f, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	}
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			if f.Close(); made {
				os.Remove(path)
			}
		}
	}()
	var stat unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &stat); err != nil {
		return nil, err
	}
	if stat.Uid != dirOwner && int(stat.Uid) != os.Geteuid() || stat.Nlink != 1 || stat.Mode&(unix.S_IFMT|0o077) != unix.S_IFREG {
		return nil, fmt.Errorf("%s is not a private file of the pool's owner", path)
	}
	l.files.HandOver(f)
	_ = f.Chmod(0o600) // it is no orphan
	const size = tailHeadBytes + pool.TailBytes
	// With all its space allocated, no store to the mapping can fail.
	if err := cmp.Or(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.Fallocate(int(f.Fd()), 0, 0, size)); err != nil {
		return nil, fmt.Errorf("preparing %s: %w", path, err)
	}
	memory, err := mapAligned(f, size)
	if err != nil {
		return nil, fmt.Errorf("mapping %s: %w", path, err)
	}
	if !made && !bytes.HasPrefix(memory, boot) {
		clear(memory) // only some of it may have reached the disk
	}
	copy(memory, slices.Concat(boot, []byte(l.Dir), []byte{0}))
	return &tailFile{f, memory}, nil
}

// mapAligned maps a file at an address that lets it have huge pages.
func mapAligned(f *os.File, size uintptr) ([]byte, error) {
	room, err := unix.MmapPtr(-1, 0, nil, size+device.HugePageBytes, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, err
	}
	start := unsafe.Add(room, -uintptr(room)&(device.HugePageBytes-1))
	if _, err := unix.MmapPtr(int(f.Fd()), 0, start, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_FIXED); err != nil {
		return nil, errors.Join(err, unix.MunmapPtr(room, size+device.HugePageBytes))
	}
	return unsafe.Slice((*byte)(start), size), nil
}

// removeOrphanTails frees the memory of killed pools whose directories are gone.
func removeOrphanTails() {
	paths, _ := filepath.Glob(filepath.Join(sharedMemory, tailPrefix+"*"))
	for _, path := range paths {
		f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
		if err != nil {
			continue
		}
		head := make([]byte, unix.PathMax+64)
		_, _ = f.Read(head) // an empty one names no directory
		_, dir, _ := bytes.Cut(head, []byte("\n"))
		_, statErr := os.Stat(unix.ByteSliceToString(dir))
		if info, err := f.Stat(); err == nil && errors.Is(statErr, fs.ErrNotExist) && unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
			// The sticky bit says that the file's time is when it was first seen orphaned.
			if info.Mode()&fs.ModeSticky == 0 {
				_ = errors.Join(os.Chtimes(path, time.Time{}, time.Now()), f.Chmod(fs.ModeSticky|0o600)) // the next look tries again
			} else if time.Since(info.ModTime()) > orphanAge {
				os.Remove(path)
			}
		}
		f.Close()
	}
}

// withTail gives a pool its tail. Without one the pool still works, and loses
// its unflushed writes if the process is killed.
func (l *Lock) withTail(options pool.Options) pool.Options {
	if t, err := l.openTail(); err == nil {
		if options.Tail = t; options.Background {
			device.UseHugePages(t.memory) // the log is written from there
		}
	} else if options.Logger != nil {
		options.Logger.Warn("writes that are not flushed will be lost if this process is killed", "cause", err)
	}
	return options
}
