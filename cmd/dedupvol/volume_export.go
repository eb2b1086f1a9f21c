package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/host/image"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/content"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/device"
)

func exportCommand() *command {
	return &command{
		name: "export", args: "VOLUME[@SNAPSHOT] FILE", summary: "Write a raw image to a file, a block device or standard output",
		about: "FILE is `-` for standard output. A file keeps the holes, and appears or is replaced only once it is whole. " +
			"A device of any pool is never overwritten. For a consistent image of a volume in use, export a snapshot.\n\n" +
			"A block that cannot be read fails the export. With --salvage it becomes zeroes in the image instead; all such ranges are " +
			"listed, and the exit status is 3. If no server runs and a device is missing, --salvage opens the pool read-only without it.",
		examples:    []string{"dedupvol volume export vm@monday vm.img", "dedupvol volume export vm@monday - | zstd > vm.img.zst"},
		flags:       []cli.Flag{switchFlag("salvage", "go on past unreadable blocks: write zeroes for them, and list them")},
		streamsData: func(p process, words []string) bool { return slices.ContainsFunc(words, p.isStdout) },
		run:         exportVolume,
	}
}

func (p process) isStdout(path string) bool {
	return path == "-" || path == "/dev/stdout" || isFileOf(p.stdout, path)
}

func exportVolume(in *invocation) error {
	path := in.args[1]
	toStdout := in.isStdout(path)
	switch {
	case device.IsURI(path):
		return usagef("%s is an NBD URI: copy to it with `dedupvol snapshot send`", path)
	case toStdout && in.flags.Bool("json"):
		return usagef("standard output cannot take both the image and --json: name a file")
	case toStdout && isTerminal(in.stdout):
		return usagef("standard output is a terminal: redirect it, or name a file")
	}
	source, err := findSource(in)
	if err != nil {
		return err
	}
	disk := control.DiskInfo{Export: source.Export}
	if source.Doubt != "" { // such a volume cannot be opened, so it has no clients to warn of
		in.notef("warning: %s may lack flushed writes: %s", source.Export, source.Doubt)
	} else if disk, err = call(in, control.Describe, source.Export); err != nil {
		return err
	}
	output, err := openOutput(in, path, toStdout)
	if err != nil {
		return err
	}
	defer output.Close()
	if extension := image.PackedExtension(path); extension != "" {
		in.notef("warning: %s is a raw image, though named as a %s file", pathText(path), extension)
	}
	if disk.Clients > 0 {
		in.notef("%s is in use, so the image may mix old and new data: export a snapshot for a consistent one", disk.Volume)
	}
	report, err := copyOut(in, control.Changes{Export: source.Export, ID: source.ID}, output)
	switch report.Doubt = source.Doubt; {
	case toStdout && errors.Is(err, syscall.EPIPE):
		return errNoReader
	case err != nil:
		return err
	case toStdout:
		table := tabwriter.NewWriter(escaping{in.stderr}, 0, 0, 2, ' ', 0)
		printUnreadable(table, report.Unreadable)
		err = table.Flush()
	default:
		err = emit(in, report, func(w io.Writer, r exportReport) {
			fmt.Fprintf(w, "exported %s to %s (%s, of which %s is data)\n", disk.Export, pathText(path), bytesText(r.SizeBytes), bytesText(r.DataBytes))
			printUnreadable(w, r.Unreadable)
		})
	}
	if err != nil {
		return err
	}
	return report.damage(source.Export)
}

// isFileOf reports whether what is written to path would mix with what is written to w.
func isFileOf(w io.Writer, path string) bool {
	f, ok := w.(*os.File)
	if !ok {
		return false
	}
	open, openErr := f.Stat()
	named, namedErr := os.Stat(path)
	return openErr == nil && namedErr == nil && os.SameFile(open, named) && open.Mode()&fs.ModeCharDevice == 0
}

// exportReport is the result of an export.
type exportReport struct {
	content.Copied
	Unreadable []control.Extent `json:"unreadable,omitempty"`
	Doubt      string           `json:"doubt,omitempty"` // why some blocks may be older than what was flushed
}

// damage returns how the image falls short of its source, or nil.
func (r exportReport) damage(source control.Export) error {
	var faults []string
	if r.UnreadableBytes > 0 {
		faults = append(faults, fmt.Sprintf("%s of %s could not be read: the image has zeroes in the ranges listed", bytesText(r.UnreadableBytes), source))
	}
	if r.Doubt != "" {
		faults = append(faults, "the latest writes may be lost, so any block of the image may hold older data: check its file system before use")
	}
	if len(faults) == 0 {
		return nil
	}
	return damageError(strings.Join(faults, "; "))
}

func printUnreadable(w io.Writer, ranges []control.Extent) {
	if len(ranges) > 0 {
		row(w, "UNREADABLE AT", "LENGTH")
	}
	for _, e := range ranges {
		fmt.Fprintf(w, "%d\t%d\n", e.Offset, e.Length)
	}
}

// findSource looks up what to export. For a salvage it opens the pool degraded, if
// that is the only way.
func findSource(in *invocation) (source control.Appraisal, err error) {
	if !in.flags.Bool("salvage") {
		source.Identity, err = call(in, control.Identify, in.export(0))
		return source, err
	}
	_, refusal := call(in, control.Locate, control.None{})
	if refusal != nil {
		if err := in.openDegraded(refusal); err != nil {
			return source, err
		}
	}
	if source, err = call(in, control.Appraise, in.export(0)); errors.Is(refusal, pool.ErrLeftBehind) && source.Snapshot == "" {
		source.Doubt = pool.ErrLeftBehind.Error()
	}
	return source, err
}

func openOutput(in *invocation, path string, toStdout bool) (image.Output, error) {
	if toStdout {
		f, ok := in.stdout.(*os.File)
		if !ok {
			return image.NewStream(in.stdout), nil
		}
		path = fmt.Sprintf("/proc/self/fd/%d", f.Fd())
		if named, err := os.Readlink(path); err == nil && isFileOf(f, named) {
			path = named
		}
	}
	if err := checkOutsidePool(in, path); err != nil {
		return nil, err
	}
	info, err := os.Stat(path)
	overwrites := err == nil && (info.Mode().IsRegular() && (!toStdout || info.Size() > 0) || info.Mode().Type() == fs.ModeDevice)
	if overwrites {
		if err := pooldir.CheckOverwritable(path); err != nil {
			return nil, err
		}
	}
	if toStdout {
		return image.NewStream(in.stdout), nil
	}
	if overwrites {
		if err := confirmOverwrite(in, path, info); err != nil {
			return nil, err
		}
	}
	return image.Create(path)
}

// confirmOverwrite asks about a file. Since the answer can take any time, it then checks
// that the path leads to the same file, and that no pool has taken it as a device.
func confirmOverwrite(in *invocation, path string, asked fs.FileInfo) error {
	if err := in.confirm("Overwrite %s?", pathText(path)); err != nil || !in.asks() {
		return err
	}
	if now, err := os.Stat(path); err != nil || !os.SameFile(asked, now) {
		return fmt.Errorf("%s has been replaced or removed since this command began, so nothing was written", pathText(path))
	}
	return pooldir.CheckOverwritable(path)
}

func checkOutsidePool(in *invocation, target string) error {
	needed, err := poolFiles(in)
	// Protect listed devices that the pool does without too: their data may still be needed.
	needed = append(needed, in.client.Dir.ListedPaths()...)
	if i := slices.IndexFunc(needed, func(own string) bool { return hostpath.SameFile(own, target) }); i >= 0 {
		return fmt.Errorf("%s is a part of the pool itself: choose another target", needed[i])
	}
	return err
}

// poolFiles returns the paths that the pool needs: its directory's and its devices'.
func poolFiles(in *invocation) ([]string, error) {
	devices, err := call(in, control.ListDevices, control.None{})
	paths := in.client.Dir.OwnFiles()
	for _, d := range devices {
		paths = append(paths, d.Path)
	}
	return paths, err
}

func copyOut(in *invocation, changes control.Changes, output image.Output) (report exportReport, err error) {
	meter := in.newMeter()
	defer meter.finish()
	if in.flags.Bool("salvage") {
		report.Copied, report.Unreadable, err = in.client.Salvage(in.ctx, changes, output, meter.update)
	} else {
		report.Copied, err = in.client.Read(in.ctx, changes, output, meter.update)
	}
	if err != nil {
		return report, err
	}
	return report, output.Commit()
}
