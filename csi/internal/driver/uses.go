package driver

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/machine"
)

// deviceFile is where a raw block volume is bound inside its staging directory.
const deviceFile = "dedupvol-device"

// uses are the mounts of one volume. Their record adds what the mount table cannot tell: whose a
// mount is after its device has failed, and on which terms it was asked for.
//
// A use is recorded before it is mounted, and counts only while the mount table shows its device
// at its path. So no kill and no reboot can make the record wrong, and it needs no sync.
type uses struct {
	Staging *staging `json:"staging,omitempty"`
	Targets []target `json:"targets,omitempty"`
}

// terms are those of a staging or a publication, which a repeated call must match.
type terms struct {
	Block    bool   `json:"block"`
	ReadOnly bool   `json:"read_only"`
	Options  string `json:"options_sha256"`
}

func termsOf(a access) terms { return terms{a.block, a.readOnly, a.optionsDigest()} }

type staging struct {
	Path       string             `json:"path"`
	Device     machine.Number     `json:"device"`
	Filesystem machine.Filesystem `json:"filesystem,omitempty"`
	Terms      terms              `json:"terms"`
}

// point returns the mount point.
func (s *staging) point() string {
	if s.Terms.Block {
		return filepath.Join(s.Path, deviceFile)
	}
	return s.Path
}

// offers reports whether s has the access type and the file system that a asks for.
func (s *staging) offers(a access) bool {
	return s.Terms.Block == a.block && (a.filesystem == "" || a.filesystem == s.Filesystem)
}

type target struct {
	Path   string         `json:"path"`
	Device machine.Number `json:"device"`
	Shared bool           `json:"shared"`
	Terms  terms          `json:"terms"`
}

func (d *Driver) recordPath(h handle) string {
	return filepath.Join(d.config.StateDir, fmt.Sprintf("%s.%s.json", h.name, h.poolID))
}

// usesOf returns the recorded uses of a volume that are mounted.
func (d *Driver) usesOf(h handle) (uses, error) {
	var u uses
	text, err := os.ReadFile(d.recordPath(h))
	if errors.Is(err, fs.ErrNotExist) {
		return u, nil
	} else if err != nil {
		return u, err
	}
	if json.Unmarshal(text, &u) != nil {
		u = uses{} // only a power cut tears a record, and that ends the mounts too
	}
	isGone := func(path string, device machine.Number) bool {
		shown, failure := d.machine.MountedAt(path)
		err = errors.Join(err, failure)
		return shown != device
	}
	if u.Staging != nil && isGone(u.Staging.point(), u.Staging.Device) {
		u.Staging = nil
	}
	u.Targets = slices.DeleteFunc(u.Targets, func(t target) bool { return isGone(t.Path, t.Device) })
	return u, err
}

// record replaces a volume's record, or removes it if there is no use. The caller has the volume's turn.
func (d *Driver) record(h handle, u uses) error {
	path := d.recordPath(h)
	draft := path + ".new"
	if u.Staging == nil && len(u.Targets) == 0 {
		return errors.Join(removeIfThere(draft), removeIfThere(path))
	}
	text, err := json.Marshal(u)
	if err == nil {
		err = os.WriteFile(draft, text, 0o600)
	}
	if err != nil {
		return err
	}
	return os.Rename(draft, path)
}

func removeIfThere(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// usesAt returns a volume's uses if it is staged, and a path shows it. That may be a mount which the
// orchestrator has made of a published path, as Kubernetes does for a raw block volume.
func (d *Driver) usesAt(h handle, path string) (uses, error) {
	u, err := d.usesOf(h)
	if err != nil {
		return u, err
	}
	if path = filepath.Clean(path); u.Staging != nil && filepath.IsAbs(path) {
		if shown, err := d.machine.MountedAt(path); err != nil || shown == u.Staging.Device || path == u.Staging.Path {
			return u, err
		}
	}
	return u, status.Errorf(codes.NotFound, "volume %s is neither staged nor published at %s", h, path)
}

var errDeviceLost = errors.New("the volume's device is lost")

// stagedDevice returns the path of the device under a staged volume. The error is errDeviceLost
// if that has failed or was detached. Its number may then be another volume's.
func (d *Driver) stagedDevice(ctx context.Context, o object, u uses) (string, error) {
	const remedy = "stop the pods that use it, so that it is staged anew"
	devices, err := d.pool.Attachments(ctx, o.volume.Name)
	if err != nil {
		return "", err
	}
	for _, a := range devices {
		switch number, err := d.machine.NumberOf(a.Device); {
		case err != nil:
			return "", err
		case number != u.Staging.Device:
		case a.Failure != "":
			return "", fmt.Errorf("%w, because %s: %s", errDeviceLost, a.Failure, remedy)
		default:
			return a.Device, nil
		}
	}
	return "", fmt.Errorf("%w, because it was detached: %s", errDeviceLost, remedy)
}

// shows reports whether a mounted device is one of a volume's, by the server's word. That
// recognises a mount whose record is gone, as after the state directory was emptied.
func (d *Driver) shows(ctx context.Context, mounted machine.Number, h handle) (bool, error) {
	devices, err := d.pool.Attachments(ctx, string(h.name))
	for _, a := range devices {
		if number, err := d.machine.NumberOf(a.Device); err != nil || number == mounted {
			return err == nil, err
		}
	}
	return false, err
}

// cleanPath refuses a path that is missing or relative.
func cleanPath(field, path string) (string, error) {
	switch {
	case path == "":
		return "", missing(field)
	case !filepath.IsAbs(path):
		return "", status.Errorf(codes.InvalidArgument, "the %s %q is not absolute", field, path)
	}
	return filepath.Clean(path), nil
}

// makePoint makes a directory to mount on or, for a device, an empty file.
func makePoint(path string, block bool) error {
	if !block {
		return os.MkdirAll(path, 0o750)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		return err
	}
	return f.Close()
}

// removePoint removes what makePoint made, once nothing is mounted there. It refuses a path
// that holds data, which cannot be the volume's.
func removePoint(path string) error {
	if info, err := os.Lstat(path); err == nil && !info.IsDir() && (!info.Mode().IsRegular() || info.Size() > 0) {
		return fmt.Errorf("%s is not the empty file that the driver made, so it stays", path)
	}
	return removeIfThere(path)
}

// hasRecord reports whether a volume was staged, and its unstaging has not ended.
func (d *Driver) hasRecord(h handle) bool {
	_, err := os.Stat(d.recordPath(h))
	return err == nil
}
