// Package hostpath handles the names by which this host reaches files, block devices,
// Unix sockets and NBD exports.
package hostpath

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

	"golang.org/x/sys/unix"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/nbdclient"
)

// Absolute makes a path or an NBD URI mean the same from any working directory.
// Links are not resolved: one in /dev/disk/by-id still finds a disk that was renamed.
func Absolute(path string) (string, error) {
	if path == "" {
		return "", errors.New("a path is empty")
	}
	if device.IsURI(path) {
		return absoluteURI(path)
	}
	if !filepath.IsAbs(path) {
		// Ask the kernel: $PWD may contain a symbolic link, which would give ".." the wrong parent.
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
		parameters[i] = key + "=" + Escape(path)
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

// DeviceNumber returns the major:minor of a block device, and "" for any other path.
func DeviceNumber(path string) string {
	var s unix.Stat_t
	if unix.Stat(path, &s) != nil || s.Mode&unix.S_IFMT != unix.S_IFBLK {
		return ""
	}
	return fmt.Sprintf("%d:%d", unix.Major(s.Rdev), unix.Minor(s.Rdev))
}

// IsClaimed reports whether a block device, or a partition of it, is mounted or open exclusively.
func IsClaimed(path string) bool {
	f, err := os.OpenFile(path, os.O_RDONLY|os.O_EXCL, 0)
	if err == nil {
		f.Close()
	}
	return errors.Is(err, unix.EBUSY)
}

// Sync makes a file, a directory's entries or a block device durable.
func Sync(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}
