package machine

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
	"k8s.io/mount-utils"
	utilexec "k8s.io/utils/exec"
)

// Filesystem is a kind of file system, by the name that mount and blkid use.
type Filesystem string

// The file systems that the driver makes, mounts and grows.
const (
	Ext4 Filesystem = "ext4"
	XFS  Filesystem = "xfs"
)

// FilesystemOn says what a device holds. It returns "" if it recognises nothing, and also if the
// device cannot be read, so "" is never a reason to format.
func (Linux) FilesystemOn(device string) (Filesystem, error) {
	kind, err := (&mount.SafeFormatAndMount{Exec: utilexec.New()}).GetDiskFormat(device)
	return Filesystem(kind), err
}

// Format makes a file system over whatever a device holds. It returns when that is durable.
func (l Linux) Format(device string, kind Filesystem) (err error) {
	// The pool deduplicates aligned blocks of 4 KiB, and has to read in order to write less than one.
	if kind == XFS {
		err = run("mkfs.xfs", "-q", "-f", "-s", "size=4096", device)
	} else {
		err = run("mkfs.ext4", "-q", "-F", "-b", "4096", "-m", "0", "-T", "default", device)
	}
	if err != nil {
		return err
	}
	return l.Flush(device)
}

// Repair mends what can safely be mended before a file system is mounted, and fails if more is wrong.
func (Linux) Repair(device string, kind Filesystem) error {
	if kind == XFS { // it recovers when it is mounted
		return nil
	}
	const leftUncorrected = 4 // lower exit statuses of e2fsck say that all is well now
	err := run("e2fsck", "-p", device)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() && exit.ExitCode() < leftUncorrected {
		return nil
	}
	return err
}

// GrowFilesystem has a mounted file system fill its device. It does nothing to one that does.
func (Linux) GrowFilesystem(device, path string) error {
	grown, err := mount.NewResizeFs(utilexec.New()).Resize(device, path)
	if err == nil && !grown {
		return fmt.Errorf("cannot read the file system on %s, and so cannot grow it", device)
	}
	return err
}

// Amounts are bytes or inodes.
type Amounts struct{ Total, Used, Available int64 }

// Usage says how full the file system at a path is.
func (Linux) Usage(path string) (space, inodes Amounts, err error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(path, &stat); err != nil {
		return space, inodes, &os.PathError{Op: "statfs", Path: path, Err: err}
	}
	inBytes := func(blocks uint64) int64 { return int64(blocks) * stat.Bsize }
	return Amounts{inBytes(stat.Blocks), inBytes(stat.Blocks - stat.Bfree), inBytes(stat.Bavail)},
		Amounts{int64(stat.Files), int64(stat.Files - stat.Ffree), int64(stat.Ffree)}, nil
}

// FilesystemTrouble says what the kernel has found wrong with a mounted file system, or returns "".
func (Linux) FilesystemTrouble(device, path string) string {
	if _, err := os.Stat(path); errors.Is(err, unix.EIO) { // XFS answers so once it has shut down
		return "the file system has shut down"
	}
	if count, _ := readNumber(filepath.Join("/sys/fs/ext4", filepath.Base(device), "errors_count")); count > 0 { // only ext4 has the file
		return fmt.Sprintf("the file system has met %d error(s)", count)
	}
	return ""
}

// run runs a tool that ends with the driver, so that the next driver never works beside it.
func run(tool string, arguments ...string) error {
	runtime.LockOSThread() // the signal comes when the thread that started the tool ends
	defer runtime.UnlockOSThread()
	command := exec.Command(tool, arguments...)
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%s failed (%w): %s", tool, err, bytes.TrimSpace(output))
	}
	return nil
}
