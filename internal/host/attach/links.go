package attach

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/statefile"
)

// A device's stable path is /dev/dedupvol/EXPORT, and that of a partition has
// -partN added. The links are made here, so that they need no udev. Where udev
// runs it also gets a rule for them, since systemd waits for a path in fstab
// until udev reports it.

var partitionSuffix = regexp.MustCompile(`-part[0-9]+$`)

func (h Host) linksDir() string { return filepath.Join(h.Dev, "dedupvol") }

// relink makes the links of a device fit its export's name and its partitions, and returns
// the updated record. The device works without links, so failures are ignored, and the
// keeper tries again in its next round.
func (h Host) relink(ctx context.Context, r record, export string, mode lockMode) record {
	export = r.Called(export)
	if r.Path != "" && r.Export == export && maps.Equal(h.linksTo(r.name()), h.linksWanted(r)) {
		return r
	}
	unlock, err := h.lock(mode)
	if err != nil {
		return r
	}
	defer unlock()
	now, found := h.reread(r)
	if !found || now.Failure != "" {
		return r
	}
	moved := now.Path == "" || now.Export != export
	if moved {
		now.Export = export
		now.Path = h.claimPath(ctx, now)
		if h.save(now) != nil {
			return r
		}
	}
	h.writeLinks(now)
	if moved {
		h.tellUdev(ctx, now)
	}
	return now
}

// claimPath chooses a path, with the lock held. If a device of the same pool has
// that path, its volume was renamed, and it gives the path up. If a device of another
// pool has it, the new path gets a suffix made from the pool directory.
func (h Host) claimPath(ctx context.Context, r record) string {
	others := h.records()
	path := filepath.Join(h.linksDir(), r.Export)
	taken := partitionSuffix.MatchString(r.Export)
	for _, other := range others {
		taken = taken || other.Path == path && !hostpath.SameFile(other.Pool, r.Pool)
	}
	if taken {
		sum := sha256.Sum256([]byte(r.Pool))
		path += fmt.Sprintf("=%x", sum[:4]) // no name has this sign
	}
	for _, other := range others {
		if other.Path == path && other.Device != r.Device {
			other.Path = ""
			_ = h.save(other) // its keeper also learns of the new name from the server
			h.unlink(ctx, other)
		}
	}
	return path
}

// linksWanted maps the names of links to their targets.
func (h Host) linksWanted(r record) map[string]string {
	if r.Path == "" {
		return nil
	}
	link := filepath.Base(r.Path)
	links := map[string]string{link: "../" + r.name()}
	for _, part := range h.partitions(r.name()) {
		links[link+"-part"+strings.TrimPrefix(part, r.name()+"p")] = "../" + part
	}
	return links
}

// linksTo returns the links that lead to a device or its partitions.
func (h Host) linksTo(name string) map[string]string {
	links := map[string]string{}
	entries, _ := os.ReadDir(h.linksDir())
	for _, entry := range entries {
		target, _ := os.Readlink(filepath.Join(h.linksDir(), entry.Name()))
		if target == "../"+name || strings.HasPrefix(target, "../"+name+"p") {
			links[entry.Name()] = target
		}
	}
	return links
}

func (h Host) writeLinks(r record) {
	present, wanted := h.linksTo(r.name()), h.linksWanted(r)
	for link := range present {
		if wanted[link] == "" {
			os.Remove(filepath.Join(h.linksDir(), link))
		}
	}
	for link, target := range wanted {
		if present[link] != target {
			path := filepath.Join(h.linksDir(), link)
			if os.Mkdir(h.linksDir(), 0o700) == nil {
				_ = os.Chmod(h.linksDir(), 0o755) // whatever the umask
			}
			os.Remove(path)
			_ = os.Symlink(target, path)
		}
	}
}

func (h Host) unlink(ctx context.Context, r record) {
	r.Path = ""
	h.tellUdev(ctx, r)
	h.writeLinks(r)
}

// tellUdev writes the device's rule, or removes it, and has udev apply that. Rules have
// no quoting for % and $, so the path must come from a name that passed CheckExportName.
func (h Host) tellUdev(ctx context.Context, r record) {
	if !exists(filepath.Join(h.Run, "udev/control")) {
		return
	}
	path := filepath.Join(h.Run, "udev/rules.d", "61-dedupvol-"+r.name()+".rules")
	if r.Path == "" {
		os.Remove(path)
	} else {
		rules := fmt.Sprintf(`KERNEL=="%[1]s", ATTR{pid}=="%[2]s", SYMLINK+="dedupvol/%[3]s"
KERNEL=="%[1]sp*", ATTRS{pid}=="%[2]s", SYMLINK+="dedupvol/%[3]s-part%%n"
`, r.name(), r.PID, filepath.Base(r.Path))
		_ = os.MkdirAll(filepath.Dir(path), 0o755)
		_ = statefile.Replace(filepath.Dir(path), filepath.Base(path), []byte(rules), statefile.Options{Public: true, Volatile: true})
	}
	ctx, cancel := awake.WithTimeout(ctx, settleTimeout)
	defer cancel()
	_, _ = h.run(ctx, "udevadm", "control", "--reload")
	for _, part := range append([]string{""}, h.partitions(r.name())...) {
		_ = os.WriteFile(filepath.Join(h.SysBlock, r.name(), part, "uevent"), []byte("change"), 0o600)
	}
}
