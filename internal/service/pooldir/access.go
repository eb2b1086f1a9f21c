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
func (d Dir) Share(socket string, a SocketAccess) (barrier string, err error) {
	if a.Group != nil {
		if err := os.Lchown(socket, -1, *a.Group); err != nil {
			return "", fmt.Errorf("giving the socket to group %d: %w; the server's user must be root or in that group", *a.Group, err)
		}
	}
	if err := os.Chmod(socket, a.mode()); err != nil {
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
		case SameFile(parent, string(d)):
			err = d.letPass(group, everyone)
		default:
			barrier = parent
		}
	}
	return barrier, err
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
func (d Dir) letPass(group uint32, everyone bool) error {
	entries, err := os.ReadDir(string(d))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		info, err := entry.Info()
		if err == nil && (entry.Type().IsRegular() || entry.IsDir()) && info.Mode()&0o077 != 0 {
			err = os.Chmod(d.file(entry.Name()), info.Mode()&^0o077)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("keeping the pool's files private: %w; put the socket elsewhere with --socket", err)
		}
	}
	mode := fs.FileMode(0o710)
	if everyone {
		mode = 0o711
	}
	if err := os.Chown(string(d), -1, int(group)); err != nil {
		return err
	}
	return os.Chmod(string(d), mode)
}
