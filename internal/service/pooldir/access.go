package pooldir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/statefile"
)

// SocketAccess says who may use the NBD socket besides its owner. The zero value
// admits nobody else.
type SocketAccess struct {
	Group *int        // nil keeps the server's own
	Mode  fs.FileMode // 0 means 0660 with a group, and 0600 without
}

// LookupGroup returns the id of a group that is given by name or by number.
func LookupGroup(name string) (int, error) {
	if group, err := user.LookupGroup(name); err == nil {
		name = group.Gid
	}
	id, err := strconv.ParseUint(name, 10, 31)
	if err != nil {
		return 0, fmt.Errorf("there is no group %q in /etc/group: for one that `getent group` finds elsewhere, give its number", name)
	}
	return int(id), nil
}

func (a SocketAccess) mode() fs.FileMode {
	switch {
	case a.Mode != 0:
		return a.Mode
	case a.Group != nil:
		return 0o660
	}
	return 0o600
}

// Share opens a socket that Listen made to others. If it lies in the pool
// directory they may pass through that, but not list it or open its files.
//
// It returns the first directory further up that keeps them out, or "".
func (l *Lock) Share(socket string, a SocketAccess) (barrier string, err error) {
	if err := a.applyTo(socket); err != nil {
		return "", err
	}
	info, err := os.Lstat(socket)
	if err != nil || a.mode()&0o022 == 0 { // connecting takes the right to write
		return "", err
	}
	group, everyone := info.Sys().(*syscall.Stat_t).Gid, a.mode()&0o002 != 0
	parent, err := filepath.EvalSymlinks(filepath.Dir(socket))
	for ; err == nil && parent != "/"; parent = filepath.Dir(parent) {
		switch {
		case mayPass(parent, group, everyone):
		case hostpath.SameFile(parent, string(l.Dir)):
			err = l.letPass(group, everyone)
		default:
			barrier = parent
		}
	}
	return barrier, err
}

// applyTo sets a socket's group and mode. The owner of its directory may have put a
// link in its place by now.
func (a SocketAccess) applyTo(socket string) error {
	if info, err := os.Lstat(socket); err != nil || a.Group == nil && info.Mode() == fs.ModeSocket|a.mode() {
		return err
	}
	dir, err := statefile.OpenDir(filepath.Dir(socket))
	if err != nil {
		return err
	}
	defer dir.Close()
	return withSocket(dir, filepath.Base(socket), func(path string) error {
		if a.Group != nil {
			if err := unix.Chown(path, -1, *a.Group); err != nil {
				return fmt.Errorf("giving the socket to group %d: %w; the server's user must be root or in that group", *a.Group, err)
			}
		}
		return os.Chmod(path, a.mode())
	})
}

func mayPass(dir string, group uint32, everyone bool) bool {
	info, err := os.Stat(dir)
	if err != nil {
		return false
	}
	forGroup, forOthers := info.Mode()&0o010 != 0, info.Mode()&0o001 != 0
	if info.Sys().(*syscall.Stat_t).Gid != group {
		return forOthers
	}
	return forGroup && (forOthers || !everyone)
}

// letPass first closes the entries that only the directory has kept private.
func (l *Lock) letPass(group uint32, everyone bool) error {
	dir, err := l.files.Open(".")
	if err != nil {
		return err
	}
	defer dir.Close()
	entries, err := dir.ReadDir(0)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !entry.Type().IsRegular() && !entry.IsDir() {
			continue
		}
		if err := l.makePrivate(entry.Name()); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("keeping the pool's files private: %w; put the socket elsewhere with --socket", err)
		}
	}
	mode := fs.FileMode(0o710)
	if everyone {
		mode = 0o711
	}
	if err := dir.Chown(-1, int(group)); err != nil {
		return err
	}
	return dir.Chmod(mode)
}

// makePrivate changes the mode through a descriptor, since chmod on a name follows a
// link that has just been put there.
func (l *Lock) makePrivate(name string) error {
	info, err := l.files.Lstat(name)
	if err != nil || info.Mode()&0o077 == 0 {
		return err
	}
	var f *os.File
	if info.IsDir() {
		f, err = l.files.OpenFile(name, unix.O_DIRECTORY, 0)
	} else {
		f, err = l.files.OpenRegular(name, os.O_RDONLY)
	}
	if err != nil {
		return err
	}
	defer f.Close()
	if info, err = f.Stat(); err != nil {
		return err
	}
	return f.Chmod(info.Mode() &^ 0o077)
}
