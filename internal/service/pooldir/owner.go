package pooldir

// Root may work on the pool of another user, as with sudo. This file keeps such
// a pool usable by its owner, who is the owner of its directory.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/device"
)

// otherOwner returns the pool's owner if this is root at work on another user's pool.
func (d Dir) otherOwner() (owner syscall.Credential, found bool) {
	var dir unix.Stat_t
	if os.Geteuid() != 0 || unix.Stat(string(d), &dir) != nil || dir.Uid == 0 {
		return owner, false
	}
	return syscall.Credential{Uid: dir.Uid, Gid: dir.Gid}, true
}

// handOverDevice gives a device file that root has just made to the pool's owner.
func (l *Lock) handOverDevice(path string) {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return
	}
	defer f.Close()
	// The owner may have made the path lead to another file since. The new one is
	// known by the lock that its device holds, and by having no data.
	var file unix.Stat_t
	_, seekErr := unix.Seek(int(f.Fd()), 0, unix.SEEK_DATA)
	empty := errors.Is(seekErr, unix.ENXIO) || unix.Fstat(int(f.Fd()), &file) == nil && file.Blocks == 0
	if empty && errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK) {
		l.files.HandOver(f)
	}
}

// OwnerWarnings says if root can open a device and the pool's owner cannot. What
// existed before it became a device is never handed over.
func (d Dir) OwnerWarnings(path string) []string {
	owner, found := d.otherOwner()
	if !found || path == "" || device.IsURI(path) {
		return nil
	}
	name := strconv.Itoa(int(owner.Uid))
	if account, err := user.LookupId(name); err == nil {
		name = account.Username
		groups, _ := account.GroupIds()
		for _, group := range groups {
			if id, err := strconv.ParseUint(group, 10, 32); err == nil {
				owner.Groups = append(owner.Groups, uint32(id))
			}
		}
	}
	// Only the kernel knows all the rules: parent directories, groups and ACLs.
	try := exec.Command("/bin/sh", "-c", `test -r "$0" && test -w "$0"`, path)
	try.SysProcAttr = &syscall.SysProcAttr{Credential: &owner}
	if _, refused := errors.AsType[*exec.ExitError](try.Run()); !refused {
		return nil
	}
	return []string{fmt.Sprintf("the pool's owner, %s, cannot open %s, so only root can open the pool: "+
		"give %[1]s access to it and to its directory, with chown for a file or a udev rule for a disk", name, path)}
}

// isForeignSocket reports whether path is a socket that this user may not connect to.
func isForeignSocket(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode().Type() == fs.ModeSocket && errors.Is(unix.Access(path, unix.W_OK), unix.EACCES)
}

// removeForeignSockets clears what another user's server left when it was killed.
// The caller has the lock, so that server is gone.
func (d Dir) removeForeignSockets() {
	for _, path := range []string{d.NBDSocket(), d.file(controlName)} {
		if isForeignSocket(path) {
			os.Remove(path)
		}
	}
}

// errHeld is ErrLocked, unless waiting is futile because the holder is a server
// that this user cannot reach. Its control socket is not handed over, since that
// would let the owner have root overwrite any file.
func (d Dir) errHeld() error {
	if isForeignSocket(d.file(controlName)) {
		return fault.Newf(fs.ErrPermission, "the pool in %s is served by another user, in process %d: run this command as that user, as with sudo, or stop that server",
			d, d.Holder())
	}
	return ErrLocked
}
