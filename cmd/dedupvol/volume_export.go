package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"dedupvol/internal/host/image"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/device"
)

func exportCommand() *command {
	return &command{
		name: "export", args: "VOLUME[@SNAPSHOT] FILE", summary: "Write a raw image to a file, a block device or standard output",
		about: "FILE is `-` for standard output. A file keeps the holes, and appears or is replaced only once it is whole. " +
			"A device of any pool is never overwritten. For a consistent image of a volume in use, export a snapshot.",
		examples: []string{"dedupvol volume export vm@monday vm.img", "dedupvol volume export vm@monday - | zstd > vm.img.zst"},
		run:      exportVolume,
	}
}

func exportVolume(in *invocation) error {
	path := in.args[1]
	toStdout := path == "-" || path == "/dev/stdout"
	switch {
	case device.IsURI(path):
		return usagef("%s is an NBD URI: copy to it with `dedupvol snapshot send`", path)
	case toStdout && in.flags.Bool("json"):
		return usagef("standard output cannot take both the image and --json: name a file")
	case toStdout && isTerminal(in.stdout):
		return usagef("standard output is a terminal: redirect it, or name a file")
	}
	disk, err := call(in, control.Describe, in.export(0))
	if err != nil {
		return err
	}
	output, err := openOutput(in, path, toStdout)
	if err != nil {
		return err
	}
	defer output.Close()
	if disk.Clients > 0 {
		in.notef("%s is in use, so the image may mix old and new data: export a snapshot for a consistent one", disk.Volume)
	}
	copied, err := copyOut(in, control.Changes{Export: disk.Export}, output)
	if toStdout && errors.Is(err, syscall.EPIPE) {
		return errNoReader
	}
	if err != nil || toStdout {
		return err
	}
	return emit(in, copied, func(w io.Writer, c control.Copied) {
		fmt.Fprintf(w, "exported %s to %s (%s, of which %s is data)\n", disk.Export, pathText(path), bytesText(c.SizeBytes), bytesText(c.DataBytes))
	})
}

func openOutput(in *invocation, path string, toStdout bool) (image.Output, error) {
	if f, ok := in.stdout.(*os.File); ok && toStdout {
		path = fmt.Sprintf("/proc/self/fd/%d", f.Fd())
	}
	if err := checkOutsidePool(in, path); err != nil {
		return nil, err
	}
	if toStdout {
		return image.NewStream(in.stdout), nil
	}
	if info, err := os.Stat(path); err == nil && (info.Mode().IsRegular() || info.Mode().Type() == fs.ModeDevice) {
		if err := pooldir.CheckOverwritable(path); err != nil {
			return nil, err
		}
		if err := in.confirm("Overwrite %s?", pathText(path)); err != nil {
			return nil, err
		}
	}
	return image.Create(path)
}

func checkOutsidePool(in *invocation, target string) error {
	needed, err := poolFiles(in)
	if i := slices.IndexFunc(needed, func(own string) bool { return pooldir.SameFile(own, target) }); i >= 0 {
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

func copyOut(in *invocation, changes control.Changes, output image.Output) (control.Copied, error) {
	meter := in.newMeter()
	defer meter.finish()
	copied, err := in.client.Read(in.ctx, changes, output, meter.update)
	if err != nil {
		return copied, err
	}
	return copied, output.Commit()
}
