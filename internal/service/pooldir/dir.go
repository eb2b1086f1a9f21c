// Package pooldir keeps the pool directory: a lock, the sockets, the list of
// device paths and, for the default pool, the device files. The devices hold
// the whole pool, so all else here can be made again from them.
package pooldir

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"unicode/utf8"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/nbdclient"
)

const (
	lockName    = "lock"
	listName    = "devices"
	pendingName = "devices.unfinished" // the list of a default pool that is not whole yet
	controlName = "control.sock"
	nbdName     = "nbd.sock"
	sentName    = "sent" // a directory, with a record of each target of `snapshot send`
)

// Dir is the absolute path of a pool directory, which need not exist.
type Dir string

// Locate returns the directory given, or if that is empty the one that the
// environment and the user imply.
func Locate(given string, getenv func(string) string, uid int) (Dir, error) {
	switch data, home := getenv("XDG_DATA_HOME"), getenv("HOME"); {
	case given != "":
	case getenv("DEDUPVOL_POOL") != "":
		given = getenv("DEDUPVOL_POOL")
	case uid == 0:
		given = "/var/lib/dedupvol"
	case filepath.IsAbs(data):
		given = filepath.Join(data, "dedupvol")
	case home != "":
		given = filepath.Join(home, ".local/share/dedupvol")
	default:
		return "", errors.New("neither $XDG_DATA_HOME nor $HOME is set: name the pool directory with --pool DIR")
	}
	path, err := Absolute(given)
	if info, statErr := os.Stat(path); statErr == nil && !info.IsDir() {
		return "", fmt.Errorf("%s is not a directory: --pool names the pool directory, not a device", path)
	}
	return Dir(path), err
}

// NBDSocket is where the pool is served unless another place is asked for.
func (d Dir) NBDSocket() string { return d.file(nbdName) }

// OwnFiles are the files that nothing else may overwrite, devices aside.
func (d Dir) OwnFiles() (paths []string) {
	for _, name := range []string{
		lockName, listName, pendingName, controlName, oldTailName, witnessName, supersededName, bootName, string(WritersNote), string(PinsNote),
		sentName, spareName, knownName,
	} {
		paths = append(paths, d.file(name))
	}
	records, _ := os.ReadDir(d.file(sentName)) // it exists only after a send
	for _, record := range records {
		paths = append(paths, filepath.Join(d.file(sentName), record.Name()))
	}
	return paths
}

// HasPool reports whether the directory has a device list. In doubt it says
// yes, so that opening the list reports the trouble and no pool is made over it.
func (d Dir) HasPool() bool {
	_, err := os.Lstat(d.file(listName))
	return !errors.Is(err, fs.ErrNotExist)
}

func (d Dir) file(name string) string { return filepath.Join(string(d), name) }

func (d Dir) errNoPool() error {
	return fmt.Errorf("there is no pool in %s: make one with `dedupvol serve` or `dedupvol pool create`, "+
		"bring one back with `dedupvol pool import`, or name another directory with --pool", d)
}

func (d Dir) sync() error {
	dir, err := os.Open(string(d))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// Absolute makes a path or an NBD URI mean the same from any working directory.
// Links such as /dev/disk/by-id stay, since they outlast what they point at.
func Absolute(path string) (string, error) {
	if path == "" {
		return "", errors.New("a path is empty")
	}
	if device.IsURI(path) {
		return absoluteURI(path)
	}
	if !filepath.IsAbs(path) {
		// Unlike $PWD, the kernel's answer has no links for ".." to climb out of.
		cwd, err := syscall.Getwd()
		if err != nil {
			return "", fmt.Errorf("finding the working directory: %w", err)
		}
		path = cwd + "/" + path
	}
	if parent, name := filepath.Split(path); slices.Contains(strings.Split(parent, "/"), "..") {
		if resolved, err := filepath.EvalSymlinks(parent); err == nil {
			path = filepath.Join(resolved, name)
		}
	}
	if !utf8.ValidString(path) {
		return "", fmt.Errorf("the path %q is not UTF-8: rename it, or use a symbolic link to it", path)
	}
	return filepath.Clean(path), nil
}

func absoluteURI(uri string) (string, error) {
	base, query, found := strings.Cut(uri, "?")
	if !found {
		return uri, nil
	}
	parameters := strings.Split(query, "&")
	for i, parameter := range parameters {
		key, escaped, _ := strings.Cut(parameter, "=")
		if key != "socket" && key != "tls-certificates" {
			continue
		}
		path, err := url.PathUnescape(escaped)
		if err != nil {
			return "", fmt.Errorf("reading the URI %s: %w", uri, err)
		}
		if path == "" || path[0] == '/' || path[0] == 0 {
			continue
		}
		if path, err = Absolute(path); err != nil {
			return "", err
		}
		parameters[i] = key + "=" + EscapePath(path)
	}
	return base + "?" + strings.Join(parameters, "&"), nil
}

// SameFile reports whether two paths lead to one file or one block device, or
// two URIs plainly to one export.
func SameFile(a, b string) bool {
	if device.IsURI(a) && device.IsURI(b) {
		first, errA := nbdclient.Identity(a)
		second, errB := nbdclient.Identity(b)
		return errA == nil && errB == nil && first == second
	}
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	if errA != nil || errB != nil {
		return a == b
	}
	if first.Mode().Type() == fs.ModeDevice && second.Mode().Type() == fs.ModeDevice {
		return first.Sys().(*syscall.Stat_t).Rdev == second.Sys().(*syscall.Stat_t).Rdev
	}
	return os.SameFile(first, second)
}
