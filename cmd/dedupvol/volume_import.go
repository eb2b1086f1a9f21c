package main

import (
	"errors"
	"os"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/image"
	"dedupvol/internal/service/control"
	"dedupvol/internal/store/device"
)

func importCommand() *command {
	return &command{
		name: "import", args: "NAME FILE", summary: "Make a volume from a disk image, a block device, an NBD export or standard input",
		about: "FILE is `-` for standard input, or the URI of an NBD export, which nobody should write meanwhile. " +
			"Holes and zeroes take no space, and the volume appears whole or not at all. " +
			"A qcow2, VMDK, VHDX, VHD, VDI or other such file is converted by qemu-img, and gzip, xz, zstd and bzip2 are unpacked. " +
			"An image that is cut short or being written is refused, and so is an archive or a web page.",
		examples: []string{"dedupvol volume import debian debian.qcow2", "dedupvol volume import vm disk.img.xz", "dedupvol volume import vm nbd://oldhost/vm"},
		flags: []cli.Flag{
			textFlag("format", "take FILE to be in `FORMAT`, whatever it looks like: raw, qcow2, qcow, qed, vmdk, vhdx, vpc, vdi or parallels"),
			switchFlag("follow-backing", "let the image pull in the backing, data and extent files that it names"),
			quotaFlag(),
		},
		run: importVolume,
	}
}

func importVolume(in *invocation) error {
	quota, err := in.quota()
	if err != nil {
		return err
	}
	input, err := openImage(in, in.args[1])
	if err != nil {
		return err
	}
	defer input.Close()
	if len(input.Compressions) > 0 && !in.flags.Bool("quiet") {
		in.notef("unpacking %s", strings.Join(input.Compressions, " and "))
	}
	if input.Format != image.Raw && !in.flags.Bool("quiet") {
		in.notef("converting from %s with qemu-img", input.Format)
	}
	if input.Spools() {
		at, err := call(in, control.Locate, control.None{})
		if err != nil {
			return err
		}
		if input.SealSpool = at.Encrypted; at.Encrypted {
			in.holdsSecrets()
		}
	}
	meter := in.newMeter()
	request := control.NewImport{Export: control.Export{Volume: in.args[0]}, QuotaBytes: quota}
	volume, err := in.client.Import(in.ctx, request, func(write image.WriteFunc) (int64, error) {
		return input.Copy(in.ctx, write, meter.update)
	})
	meter.finish()
	if err != nil {
		return err
	}
	in.warnAll(input.Warnings)
	if input.Unchecked && !in.flags.Bool("quiet") {
		in.notef("this raw image has no partition table or known file system, so nothing shows whether it is whole: compare its size with the source's")
	}
	return emit(in, volume, reportVolume("imported"))
}

func openImage(in *invocation, path string) (*image.Input, error) {
	options := image.ReadOptions{Format: in.flags.String("format"), FollowBacking: in.flags.Bool("follow-backing")}
	if err := image.CheckFormat(options.Format); err != nil && options.Format != "" {
		return nil, usagef("--format: %w", err)
	}
	if device.IsURI(path) {
		if options.FollowBacking || options.Format != "" && options.Format != image.Raw {
			return nil, usagef("an NBD export is a raw disk, so --format and --follow-backing do not apply: let its server decode the image")
		}
		return image.OpenExport(in.ctx, path)
	}
	if path != "-" {
		return image.Open(in.ctx, path, options)
	}
	if isTerminal(in.stdin) {
		return nil, usagef("standard input is a terminal: pipe an image in, or name a file")
	}
	input, err := image.OpenStream(interruptible{in.ctx, in.stdin}, "standard input", options)
	if redirected, ok := in.stdin.(*os.File); ok && err == nil {
		if err := input.HoldSource(redirected); err != nil {
			return nil, errors.Join(err, input.Close())
		}
	}
	return input, err
}
