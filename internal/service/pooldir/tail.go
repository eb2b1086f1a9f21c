package pooldir

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
)

// The tail holds clients' data, so it belongs in memory and not on the pool
// directory's disk, which may not be encrypted as the devices are. Its file is a
// page that names the boot and the pool directory, and then the pool's memory.
//
// Only a file on tmpfs is mapped, with all its space allocated, so that no store
// can fail. On a file system that copies on write, one could end in SIGBUS.
const (
	sharedMemory = "/dev/shm"
	tailPrefix   = "dedupvol-tail-"
	// oldTailName is where earlier releases kept a tail that did not fit in shared memory.
	oldTailName   = "tail"
	tailHeadBytes = 64 << 10 // the largest page
	tailFileBytes = tailHeadBytes + pool.TailBytes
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

// heapTail lets recovery read an old tail when shared memory has no room for it.
type heapTail []byte

func (t heapTail) Bytes() []byte { return t }
func (heapTail) Release(bool)    {}

// withTail gives a pool its tail. Without one the pool still works, and loses
// its unflushed writes if the process is killed. TailWarnings then says so.
func (l *Lock) withTail(options pool.Options) pool.Options {
	var t *tailFile
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err == nil {
		t, err = l.openTail(boot)
	}
	removeOrphanTails() // after this pool has locked its own
	if l.tailErr = err; err == nil {
		if options.Tail = t; options.Background {
			device.UseHugePages(t.memory) // the log is written from there
		}
	} else if options.Logger != nil {
		options.Logger.Warn("the pool has no tail", "detail", l.TailWarnings()[0])
	}
	// An old tail that cannot be read is a lost one, which recovery notices.
	if old, _ := l.files.Read(oldTailName); len(old) == tailFileBytes && len(boot) > 0 && bytes.HasPrefix(old, boot) {
		if options.Tail == nil {
			options.Tail = heapTail(device.AlignedBuffer(pool.TailBytes))
		}
		copy(options.Tail.Bytes(), old[tailHeadBytes:])
	}
	return options
}

// removeOldTail is called once a pool has opened. One that is writable has made
// durable what its tail held.
func (l *Lock) removeOldTail(p *pool.Pool) {
	if info, err := l.files.Lstat(oldTailName); err == nil && info.Size() <= tailFileBytes && !p.Inspecting() && !p.Status().ReadOnly {
		_ = l.files.Remove(oldTailName) // the next opening tries again
	}
}

// TailWarnings says if the open pool has no tail, and why.
func (l *Lock) TailWarnings() []string {
	if l.tailErr == nil {
		return nil
	}
	return []string{fmt.Sprintf("writes that are not flushed will be lost if the server is killed (%v): "+
		"give %s %s of free space, in a container with --shm-size, and restart the server", l.tailErr, sharedMemory, fault.Size(tailFileBytes))}
}

// openTail maps the pool's tail, and makes it if there is none.
func (l *Lock) openTail(boot []byte) (t *tailFile, err error) {
	f, made, err := l.findOrMakeTail()
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			if f.Close(); made {
				os.Remove(f.Name())
			}
		}
	}()
	fd := int(f.Fd())
	var host unix.Statfs_t
	if unix.Fstatfs(fd, &host) != nil || host.Type != unix.TMPFS_MAGIC {
		return nil, fmt.Errorf("%s is not a tmpfs", sharedMemory)
	}
	_ = f.Chmod(0o600) // clears the sticky bit that marks the file for deletion
	// Another pool's removeOrphanTails, or a process that is ending, may hold the lock for an instant.
	for deadline := time.Now().Add(time.Second); ; time.Sleep(10 * time.Millisecond) {
		if err = unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); err == nil || time.Now().After(deadline) {
			break
		}
	}
	if err == nil {
		err = unix.Fallocate(fd, 0, 0, tailFileBytes)
	}
	if err != nil {
		return nil, fmt.Errorf("preparing %s: %w", f.Name(), err)
	}
	memory, err := mapAligned(f, tailFileBytes)
	if err != nil {
		return nil, fmt.Errorf("mapping %s: %w", f.Name(), err)
	}
	if !made && !bytes.HasPrefix(memory, boot) {
		clear(memory) // it was copied here from another boot
	}
	copy(memory, slices.Concat(boot, []byte(l.Dir), []byte{0}))
	return &tailFile{f, memory}, nil
}

// findOrMakeTail opens the file that is named after the pool directory's inode. Anyone
// can take that name first, and the tail's name then gets a random suffix.
func (l *Lock) findOrMakeTail() (f *os.File, made bool, err error) {
	info, err := l.files.Stat(".")
	if err != nil {
		return nil, false, err
	}
	dir := info.Sys().(*syscall.Stat_t)
	name := filepath.Join(sharedMemory, fmt.Sprintf("%s%x-%x", tailPrefix, dir.Dev, dir.Ino))
	suffixed, _ := filepath.Glob(name + ".*") // the pattern is valid
	for _, path := range append([]string{name}, suffixed...) {
		if f := openPrivate(path, l.files.UID); f != nil {
			return f, false, nil
		}
	}
	const create = os.O_RDWR | os.O_CREATE | os.O_EXCL
	if f, err = os.OpenFile(name, create, 0o600); err != nil {
		f, err = os.OpenFile(name+"."+rand.Text(), create, 0o600)
	}
	if err != nil {
		return nil, false, err
	}
	l.files.HandOver(f)
	return f, true, nil
}

// openPrivate opens a regular file that belongs to this process's user or to owner,
// and that nobody else can use. For anything else it returns nil, and never blocks.
func openPrivate(path string, owner int) *os.File {
	isPrivate := func(s *unix.Stat_t) bool {
		return (int(s.Uid) == owner || int(s.Uid) == os.Geteuid()) && s.Nlink == 1 && s.Mode&(unix.S_IFMT|0o077) == unix.S_IFREG
	}
	var stat unix.Stat_t
	if unix.Lstat(path, &stat) != nil || !isPrivate(&stat) {
		return nil
	}
	f, err := os.OpenFile(path, os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil
	}
	if unix.Fstat(int(f.Fd()), &stat) != nil || !isPrivate(&stat) { // its owner may have replaced it
		f.Close()
		return nil
	}
	return f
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

// removeOrphanTails frees the memory of this user's killed pools whose directories are gone.
func removeOrphanTails() {
	paths, _ := filepath.Glob(filepath.Join(sharedMemory, tailPrefix+"*"))
	for _, path := range paths {
		f := openPrivate(path, os.Geteuid())
		if f == nil {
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
