package image

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"dedupvol/internal/host/hostpath"

	"golang.org/x/sys/unix"
)

// QEMU holds a read lock on one byte of an image for each permission that it
// has, and on another for each that it denies to others.
const (
	qemuHasWrite     = 101
	qemuHasResize    = 103
	qemuDeniesWrite  = 201
	qemuDeniesResize = 203
)

// heldFile is a file of an image, which must not change until it has been copied.
type heldFile struct {
	*os.File
	name    string
	version fileVersion
}

// fileVersion differs after a write. It is zero for a pipe.
type fileVersion struct {
	size, modifiedNanos int64
	sectorsWritten      string // of a block device
}

// hold keeps f open until the input is closed, even on failure. It refuses an
// image that QEMU writes to, and keeps QEMU from starting to.
func (in *Input) hold(f *os.File, name string) (fs.FileInfo, error) {
	held := &heldFile{File: f, name: name}
	in.held = append(in.held, held)
	info, err := f.Stat()
	if err != nil || !isStorage(info.Mode()) {
		return info, err
	}
	for _, off := range []int64{qemuDeniesWrite, qemuDeniesResize} {
		// Some file systems have no locks. The version still tells of a change.
		_ = unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: off, Len: 1})
	}
	if err := checkNoWriter(f, name); err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		// Flush and drop the cache, so that earlier writes count as no change and no stale page is read.
		_ = f.Sync()
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
		if hostpath.IsClaimed(descriptorPath(f)) {
			in.Warnings = append(in.Warnings, name+" is mounted or otherwise in use: the volume lacks whatever had not been written to it yet")
		}
	}
	held.version, err = versionOf(f)
	return info, err
}

func checkNoWriter(f *os.File, name string) error {
	for _, off := range []int64{qemuHasWrite, qemuHasResize} {
		lock := unix.Flock_t{Type: unix.F_WRLCK, Start: off, Len: 1}
		if unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK {
			return fmt.Errorf("QEMU or another program has %s open for writing, so a copy would mix old and new data: "+
				"stop that first, or import a snapshot of it", name)
		}
	}
	return nil
}

func versionOf(f *os.File) (fileVersion, error) {
	var s unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &s); err != nil || s.Mode&unix.S_IFMT == unix.S_IFREG {
		return fileVersion{size: s.Size, modifiedNanos: s.Mtim.Nano()}, err
	}
	const sectorsWrittenField = 6
	var v fileVersion
	counters, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(s.Rdev), unix.Minor(s.Rdev)))
	if fields := strings.Fields(string(counters)); len(fields) > sectorsWrittenField {
		v.sectorsWritten = fields[sectorsWrittenField]
	}
	size, err := f.Seek(0, io.SeekEnd)
	v.size = size
	return v, err
}

func (h *heldFile) checkUnchanged() error {
	if h.version == (fileVersion{}) {
		return nil
	}
	now, err := versionOf(h.File)
	if err == nil && now != h.version {
		err = fmt.Errorf("%s changed while it was read: stop whatever writes to it, and import it again", h.name)
	}
	return err
}
