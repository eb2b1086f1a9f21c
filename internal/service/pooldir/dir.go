// Package pooldir keeps the pool directory: a lock, the sockets, the list of
// device paths and, for the default pool, the device files. The devices hold
// the whole pool, so all else here can be made again from them.
package pooldir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"dedupvol/internal/fault"
	"dedupvol/internal/host/hostpath"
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
	path, err := hostpath.Absolute(given)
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
		sentName, spareName, encryptedName, knownName, replicationName, filepath.Join(replicationName, outcomesName),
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
	return fault.Newf(fault.ErrNoPool, "there is no pool in %s: make one with `dedupvol serve` or `dedupvol pool create`, "+
		"bring one back with `dedupvol pool import`, or name another directory with --pool", d)
}
