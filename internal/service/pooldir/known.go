package pooldir

import (
	"encoding/json"
	"path/filepath"
	"slices"
	"strings"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/statefile"
)

// knownName is the file that says which label was last seen at each path of the device list.
const knownName = "labels.json"

// knownDevices is the content of that file. It only helps to find a device that has another
// name now: without it, the pool opens on the listed paths alone.
type knownDevices struct {
	PoolID  string        `json:"pool_id"`
	Devices []knownDevice `json:"devices"`
}

type knownDevice struct {
	Name   string `json:"name"`
	Serial uint64 `json:"serial,string"`
	Path   string `json:"path"`
	Block  bool   `json:"block"`
	// Checkpoint is one that a block device is known to have reached. What carries the
	// device's label and stops earlier is a copy.
	Checkpoint uint64 `json:"checkpoint"`
}

func (l *Lock) recallDevices() (known knownDevices) {
	if text, err := l.files.Read(knownName); err != nil || json.Unmarshal(text, &known) != nil {
		return knownDevices{}
	}
	for i, d := range known.Devices {
		if !device.IsURI(d.Path) && !filepath.IsAbs(d.Path) {
			known.Devices[i].Path = l.file(d.Path)
		}
	}
	return known
}

// relist brings the device list and the known labels up to date with an open pool. roster is
// what the label areas said before the pool was opened, or nil.
func (l *Lock) relist(p *pool.Pool, roster *pool.Roster) error {
	before, now := l.recallDevices(), knownDevices{PoolID: p.Status().PoolID}
	var left []string // paths that devices have moved from
	for _, info := range p.Devices() {
		d := knownDevice{Name: info.Name, Serial: info.Serial, Path: info.Path}
		if i := slices.IndexFunc(before.Devices, func(o knownDevice) bool { return o.Serial == info.Serial }); i >= 0 {
			d = before.Devices[i]
		}
		if info.IsAtPath() {
			left = append(left, d.Path)
			d.Path, d.Block = device.HostNodes().StableName(info.Path), device.IsBlock(info.Path)
		}
		if d.Block && roster != nil && !roster.IsOut(d.Serial) {
			d.Checkpoint = roster.Last().Sequence
		}
		if d.Path != "" {
			now.Devices = append(now.Devices, d)
		}
	}
	if err := l.followDevices(p, now, left); err != nil || now.PoolID == before.PoolID && slices.Equal(now.Devices, before.Devices) {
		return err
	}
	for i, d := range now.Devices {
		now.Devices[i].Path = l.portable(d.Path)
	}
	text, err := json.MarshalIndent(now, "", "  ")
	if err != nil {
		return err
	}
	return l.replace(knownName, string(text)+"\n", statefile.Options{})
}

// followDevices edits the device list so that it names each device that is there, a block device
// by its stable name. It drops the paths that devices have left, unless another has taken them.
func (l *Lock) followDevices(p *pool.Pool, now knownDevices, left []string) error {
	lines, err := l.readLines()
	if err != nil {
		return err
	}
	var inUse, listed []string
	for _, d := range now.Devices {
		inUse = append(inUse, d.Path)
	}
	var text strings.Builder
	changed := false
	for _, line := range lines {
		stable := device.HostNodes().StableName(line.path)
		switch {
		case stable != line.path && slices.Contains(inUse, stable):
			changed, listed = true, append(listed, stable)
			text.WriteString(l.lineFor(stable))
		case line.path != "" && slices.Contains(left, line.path) && !containsFile(inUse, line.path):
			changed = true
		default:
			listed = append(listed, line.path)
			text.WriteString(line.text + "\n")
		}
	}
	for _, path := range devicePaths(p) {
		if !containsFile(listed, path) {
			changed = true
			text.WriteString(l.lineFor(device.HostNodes().StableName(path)))
		}
	}
	if !changed {
		return nil
	}
	return l.replaceList(listName, text.String())
}
