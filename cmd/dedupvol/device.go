package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

func deviceCommand() *command {
	return &command{
		name: "device", summary: "Add, list, resize and remove the pool's devices",
		examples: []string{"dedupvol device add /dev/sdd", "dedupvol device remove dev1"},
		children: []*command{{
			name: "add", args: "PATH", summary: "Add a file, a block device or an NBD URI to the pool",
			about:    "Its space can be used at once. An NBD export must support flush, and nothing else may write to it. " + admissionRules,
			examples: []string{"dedupvol device add /dev/sdd", "dedupvol device add --name ceph 'nbd+unix:///?socket=/run/rbd.sock'"},
			flags:    append([]cli.Flag{textFlag("name", "call the device `NAME` (default: the next of dev1, dev2 and so on)"), newDeviceClassFlag()}, admissionFlags()...),
			run:      addDevice,
		}, {
			name: "list", summary: "List the devices",
			about: "A device is open, draining, drained, partly-closed (a range of it was drained) or missing. " +
				"What was drained takes no new data until `dedupvol device reopen`.",
			examples: []string{"dedupvol device list"},
			run:      func(in *invocation) error { return perform(in, control.ListDevices, control.None{}, printDevices) },
		}, deviceSetCommand(), {
			name: "remove", args: "DEVICE...", summary: "Drain devices and take them out of the pool",
			about: "Clients carry on meanwhile. Afterwards the pool opens without the device, and a file can be deleted. " +
				"Devices that are named together do not receive each other's data. " +
				"For a dead or missing device, its copies are made again from the others, and it is forgotten.",
			examples: []string{"dedupvol device remove dev1"},
			run:      removeDevice,
		}, {
			name: "online", args: "DEVICE [PATH]", summary: "Take a missing device back, perhaps at a new path",
			about: "The device keeps its data, and is caught up on what it has missed. PATH must carry the device's label; without it, the device is sought where it was. " +
				"For a device whose file was moved while the pool had it open, this notes the new path.",
			examples: []string{"dedupvol device online dev2 /dev/sdd"},
			run:      onlineDevice,
		}, {
			name: "clear", args: "DEVICE...", summary: "Forget the errors that devices have had",
			about:    "The pool keeps each device's error counts, and warns of them, until they are cleared. If a device is named as slow, this also accepts its present speed as its usual one.",
			examples: []string{"dedupvol device clear dev2"},
			run: func(in *invocation) error {
				return perform(in, control.ClearDevices, control.Devices{Names: in.args}, func(w io.Writer, _ []pool.DeviceInfo) {
					fmt.Fprintln(w, "cleared", strings.Join(in.args, ", "))
				})
			},
		}, {
			name: "reopen", args: "DEVICE", summary: "Let a drained device or range take data again",
			examples: []string{"dedupvol device reopen dev1"},
			run: func(in *invocation) error {
				return perform(in, control.ReopenDevice, control.Device{Name: in.args[0]}, func(w io.Writer, d pool.DeviceInfo) {
					fmt.Fprintln(w, "reopened", d.Name)
				})
			},
		}, {
			name: "resize", args: "DEVICE", summary: "Grow a device, or shrink it by draining its tail",
			about:    "A file is resized too. Grow a block device before this command, and shrink it after.",
			examples: []string{"dedupvol device resize dev1 --size 200G"},
			flags:    []cli.Flag{textFlag("size", "the new `SIZE`")}, required: []string{"size"},
			run: resizeDevice,
		}, {
			name: "map", args: "DEVICE", summary: "Draw a device's segments by how full they are",
			examples: []string{"dedupvol device map dev1"},
			run: func(in *invocation) error {
				return perform(in, control.MapDevice, control.Device{Name: in.args[0]}, printDeviceMap)
			},
		}},
	}
}

// printDevices has a column for classes only if a device is slow, and one for errors only if there are any.
func printDevices(w io.Writer, devices []pool.DeviceInfo) {
	failing := slices.ContainsFunc(devices, func(d pool.DeviceInfo) bool { return d.Read+d.Write+d.Checksum > 0 })
	classes := slices.ContainsFunc(devices, func(d pool.DeviceInfo) bool { return d.Class == pool.SlowClass })
	line := func(name, class, state, size, used, fill, errors, path string) {
		cells := []string{name, state, size, used, fill}
		if classes {
			cells = slices.Insert(cells, 1, class)
		}
		if failing {
			cells = append(cells, errors)
		}
		row(w, append(cells, path)...)
	}
	line("DEVICE", "CLASS", "STATE", "SIZE", "USED", "FILL", "ERRORS (READ/WRITE/CHECKSUM)", "PATH")
	for _, d := range devices {
		if d.Slow {
			d.State += ", slow"
		}
		line(d.Name, d.Class.String(), d.State, bytesText(d.SizeBytes), bytesText(d.UsedBytes), fillBar(d.UsedBytes, d.SizeBytes),
			fmt.Sprintf("%d/%d/%d", d.Read, d.Write, d.Checksum), pathText(d.Path))
	}
}

func addDevice(in *invocation) error {
	paths, admission, err := in.admission()
	if err != nil {
		return err
	}
	admission.Class = in.deviceClass()
	request := control.NewDevice{Admission: admission, Path: paths[0], Name: in.flags.String("name"), OnlyIfBlank: in.asks()}
	added, err := call(in, control.AddDevice, request)
	if added.NotBlank && request.OnlyIfBlank {
		if err = in.confirmNotBlank(request.Path); err == nil {
			request.OnlyIfBlank = false
			added, err = call(in, control.AddDevice, request)
		}
	}
	if err != nil {
		return err
	}
	if added.NotBlank && !in.asks() {
		in.warnNotBlank(request.Path)
	}
	in.warnAll(added.Warnings)
	return emit(in, added.DeviceInfo, func(w io.Writer, d pool.DeviceInfo) {
		fmt.Fprintf(w, "added %s as %s (%s)\n", pathText(d.Path), d.Name, bytesText(d.SizeBytes))
	})
}

func onlineDevice(in *invocation) (err error) {
	back := pooldir.Return{Name: in.args[0]}
	if len(in.args) > 1 {
		if back.Path, err = hostpath.Absolute(in.args[1]); err != nil {
			return err
		}
	}
	for _, attached := range in.host().List(string(in.client.Dir)) {
		if hostpath.SameFile(attached.Device, back.Path) {
			return fmt.Errorf("%s is a volume of this very pool, which cannot be stored in itself", back.Path)
		}
	}
	in.client.Returning = back
	info, err := call(in, control.OnlineDevice, control.Return(back))
	if err != nil {
		return err
	}
	in.warnIfUnderprotected()
	return emit(in, info, func(w io.Writer, d pool.DeviceInfo) { fmt.Fprintf(w, "%s is online at %s\n", d.Name, pathText(d.Path)) })
}

func removeDevice(in *invocation) error {
	status, err := call(in, control.RemoveDevice, control.Removal{Device: control.Device{Name: in.args[0]}, Further: in.args[1:]})
	if err != nil {
		return failedMigration(in, status, err)
	}
	in.warnIfUnderprotected()
	return emit(in, status, func(w io.Writer, s pool.MigrationStatus) {
		fmt.Fprintf(w, "removed %s after moving %s\n", strings.Join(in.args, ", "), bytesText(s.MovedBytes))
	})
}

func resizeDevice(in *invocation) error {
	request := control.DeviceSize{Device: control.Device{Name: in.args[0]}, SizeBytes: in.size("size")}
	resized, err := call(in, control.ResizeDevice, request)
	if err != nil {
		return failedMigration(in, resized.Migration, err)
	}
	return emit(in, resized, func(w io.Writer, d control.ResizedDevice) {
		fmt.Fprintf(w, "resized %s to %s\n", d.Name, bytesText(d.SizeBytes))
	})
}

const (
	mapColumns  = 64
	mapMaxCells = 24 * mapColumns
)

func printDeviceMap(w io.Writer, m pool.DeviceMap) {
	perCell := max(1, (len(m.Segments)+mapMaxCells-1)/mapMaxCells)
	fmt.Fprintf(w, "%s: %s of %s, %d to a mark\n\n", m.Name, count(len(m.Segments), "segment"), bytesText(m.SegmentBytes), perCell)
	var marks []byte
	for cell := range slices.Chunk(m.Segments, perCell) {
		marks = append(marks, mapMark(cell, m.SegmentBytes))
	}
	for first := 0; first < len(marks); first += mapColumns {
		row(w, bytesText(int64(first*perCell)*m.SegmentBytes), string(marks[first:min(first+mapColumns, len(marks))]))
	}
	fmt.Fprintln(w, "\n. free   0-9 tenths of live data   # full   M metadata   x closed   L label")
}

// mapMark draws some neighbouring segments by the most telling kind among them.
func mapMark(segments []pool.SegmentUse, segmentBytes int64) byte {
	kinds := map[string]int{}
	var live int64
	for _, segment := range segments {
		kinds[segment.Kind]++
		live += segment.LiveBytes
	}
	switch {
	case kinds["data"] > 0 && kinds["data"] >= kinds["metadata"]:
		return "0123456789#"[(percent(live, segmentBytes*int64(len(segments)))+5)/10]
	case kinds["metadata"] > 0:
		return 'M'
	case kinds["closed"] > 0:
		return 'x'
	case kinds["label"] > 0:
		return 'L'
	}
	return '.'
}
