package pooldir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

// Return says that a device is back.
type Return struct {
	Name string `json:"device"`
	// Path is where, as an absolute path or a URI. Empty means where it was.
	Path string `json:"path"`
}

// labelAt reads the label of a device that nobody has open.
func (l *Lock) labelAt(path string) (label.Label, error) {
	m := l.openMembers([]string{path})[0]
	if m.Err != nil {
		return label.Label{}, m.Err
	}
	defer m.Device.Close()
	found, err := label.Read(m.Device)
	if err != nil {
		return found, fmt.Errorf("%s: %w", path, err)
	}
	return found, nil
}

// checkLabel refuses a path that does not carry the label of the device, before anything is
// written to it. A pool or a serial that is not known is zero.
func (l *Lock) checkLabel(back Return, poolID string, serial uint64) error {
	switch found, err := l.labelAt(back.Path); {
	case errors.Is(err, device.ErrInUse):
		return nil // the pool may be taking it back by itself, and else gives this error too
	case errors.Is(err, label.ErrNone):
		return fmt.Errorf("%w, so it is not %s; a new disk joins with `dedupvol device add`", err, back.Name)
	case err != nil:
		return err
	case poolID != "" && found.Pool.String() != poolID:
		return fmt.Errorf("%s is not %s: it is %s of another pool, %v", back.Path, back.Name, found.Name, found.Pool)
	case found.Name != back.Name:
		return fmt.Errorf("%s is not %s: it is %s", back.Path, back.Name, found.Name)
	case serial != 0 && found.Serial != serial:
		return fmt.Errorf("%s is an earlier %s, which was removed; it joins anew with `dedupvol device add --force`", back.Path, back.Name)
	}
	return nil
}

// OnlineDevice takes a device back into the open pool, and lists its path. Calls must not
// overlap those of AddDevice, Record or Unlist.
func (l *Lock) OnlineDevice(ctx context.Context, p *pool.Pool, back Return) error {
	devices, poolID := p.Devices(), p.Status().PoolID
	i := slices.IndexFunc(devices, func(d pool.DeviceInfo) bool { return d.Name == back.Name && d.State == "missing" })
	if i >= 0 && back.Path != "" {
		if err := l.checkLabel(back, poolID, devices[i].Serial); err != nil {
			return err
		}
	}
	err := p.OnlineDevice(ctx, back.Name, device.HostNodes().StableName(back.Path))
	wasBlock := func(d knownDevice) bool { return d.Name == back.Name && d.Block }
	if err != nil && i >= 0 && back.Path == "" && slices.ContainsFunc(l.recallDevices().Devices, wasBlock) {
		if at := l.scan(poolID)[devices[i].Serial]; len(at) > 0 {
			return fmt.Errorf("%w; its label is on %s: if that is the disk and not a copy, run `dedupvol device online %s PATH`", err, strings.Join(at, " and "), back.Name)
		}
	}
	if err != nil {
		return err
	}
	if err := errors.Join(l.relist(p, nil), l.unlistDangling(p)); err != nil {
		return fmt.Errorf("%s is back, but the next start may not find it: %w", back.Name, err)
	}
	return nil
}

// unlistDangling takes the paths that lead nowhere out of the list, once no device can be
// expected there. relist cannot, if the device moved before its label was ever recorded.
func (l *Lock) unlistDangling(p *pool.Pool) error {
	paths, err := l.readList()
	if err != nil || len(devicePaths(p)) < len(p.Devices()) {
		return err
	}
	for _, path := range paths {
		if _, statErr := os.Stat(path); errors.Is(statErr, fs.ErrNotExist) && !device.IsURI(path) {
			err = errors.Join(err, l.Unlist(p, path))
		}
	}
	return err
}

// adviseOnline replaces the refusal to add a path, if that is one of the pool's missing devices.
func (l *Lock) adviseOnline(p *pool.Pool, path string, refusal error) error {
	for _, d := range p.Devices() {
		if d.State != "missing" {
			continue
		}
		if found, err := l.labelAt(path); err == nil && found.Serial == d.Serial {
			return fmt.Errorf("%s is this pool's missing %s: take it back, with its data, by `dedupvol device online %[2]s PATH`", path, d.Name)
		}
	}
	return refusal
}
