package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

func attachCommand() *command {
	return &command{
		name: "attach", args: "[VOLUME[@SNAPSHOT]]", summary: "Make a volume a block device, and print its path",
		about: "It connects a free /dev/nbdN to the running server, and needs root and the kernel's nbd driver. A snapshot is read-only. " +
			"The device is also /dev/dedupvol/VOLUME, and its partitions are /dev/dedupvol/VOLUME-partN.\n\n" +
			"While the server is away the device pauses, and then it resumes by itself. It fails instead if the volume was rolled back, " +
			"deleted or shrunk meanwhile, if the server may have lost a write, or if the pause is too long.",
		examples: []string{"mount \"$(dedupvol attach home)\" /home", "dedupvol attach home --at-boot"},
		flags: []cli.Flag{
			textFlag("block-size", "give the device sectors of `SIZE`: 512 (default), 1K, 2K or 4K"),
			textFlag("max-pause", fmt.Sprintf("fail the device when the server has been away for `N` seconds (default: %.0f)", attach.DefaultMaxPause.Seconds())),
			switchFlag("at-boot", "also attach it at every boot, so that it can stand in /etc/fstab"),
			switchFlag("all", "attach everything that was given --at-boot, as the systemd unit does"),
		},
		run: runAttach,
	}
}

func (in *invocation) host() attach.Host { return attach.ThisHost(in.getenv("PATH")) }

func runAttach(in *invocation) error {
	f := in.flags
	switch {
	case f.Bool("all") && (len(in.args) > 0 || slices.ContainsFunc([]string{"block-size", "max-pause", "at-boot"}, f.IsSet)):
		return usagef("--all attaches each volume as --at-boot noted it, so it takes no volume and no settings")
	case f.Bool("all"):
		return attachAll(in)
	case len(in.args) == 0:
		return usagef("VOLUME[@SNAPSHOT] is missing")
	}
	entry := pooldir.BootEntry{Export: in.args[0], BlockBytes: cmp.Or(in.size("block-size"), sectorBytes), MaxPause: attach.DefaultMaxPause}
	if !isSectorSize(entry.BlockBytes) {
		return usagef("--block-size: %s is not 512, 1K, 2K or 4K", f.String("block-size"))
	}
	if f.IsSet("max-pause") {
		seconds, _ := strconv.Atoi(f.String("max-pause"))
		if entry.MaxPause = time.Duration(seconds) * time.Second; seconds < 1 || entry.MaxPause > longestPause {
			return usagef("--max-pause: %d seconds is not between a second and a day", seconds)
		}
	}
	attached, err := attachExport(in, entry)
	if f.Bool("at-boot") && (err == nil || errors.Is(err, attach.ErrAttached)) {
		if !f.IsSet("block-size") {
			entry.BlockBytes = cmp.Or(attached.BlockBytes, entry.BlockBytes)
		}
		err = attachAtBoot(in, entry, attached)
	}
	if err != nil {
		return err
	}
	return emit(in, attached, func(w io.Writer, a attach.Attachment) { fmt.Fprintln(w, a.Device) })
}

// longestPause is the limit of --max-pause.
const longestPause = 24 * time.Hour

func isSectorSize(bytes int64) bool { return slices.Contains([]int64{512, 1024, 2048, 4096}, bytes) }

// attachListed attaches an entry that a person may have written. Settings that it
// lacks get their defaults.
func attachListed(in *invocation, entry pooldir.BootEntry) (attach.Attachment, error) {
	const remedy = "correct at-boot.json in the pool directory, or run `dedupvol attach --at-boot` again"
	entry.BlockBytes, entry.MaxPause = cmp.Or(entry.BlockBytes, sectorBytes), cmp.Or(entry.MaxPause, attach.DefaultMaxPause)
	switch {
	case !isSectorSize(entry.BlockBytes):
		return attach.Attachment{}, fmt.Errorf("block_bytes is %d, and not 512, 1024, 2048 or 4096: %s", entry.BlockBytes, remedy)
	case entry.MaxPause < time.Second || entry.MaxPause > longestPause:
		return attach.Attachment{}, fmt.Errorf("max_pause_ns is %d, which is not between a second and a day: %s", int64(entry.MaxPause), remedy)
	}
	return attachExport(in, entry)
}

func attachExport(in *invocation, entry pooldir.BootEntry) (attach.Attachment, error) {
	disk, err := call(in, control.Describe, control.ParseExport(entry.Export))
	if err == nil {
		err = attach.CheckSectors(disk.String(), disk.SizeBytes, entry.BlockBytes)
	}
	if err != nil {
		return attach.Attachment{}, err
	}
	server, err := call(in, control.Locate, control.None{})
	if err != nil {
		return attach.Attachment{}, err
	}
	var obstacle error
	switch {
	case server.Socket == "":
		obstacle = fmt.Errorf("%w: start `dedupvol serve` first", control.ErrNotServed)
	case server.TLS:
		obstacle = errors.New("the server's socket demands TLS: start it with --listen too, so that TLS guards that instead")
	case disk.ID == "":
		obstacle = errors.New("the server is of an older version of dedupvol: restart it")
	}
	if err := in.host().Prepare(in.ctx); err != nil {
		uri := hostpath.SocketURI(cmp.Or(server.Socket, in.client.Dir.NBDSocket()), disk.String(), false)
		return attach.Attachment{}, errors.Join(obstacle, fmt.Errorf("%w\n%s", err, otherRoutes(uri, disk.Snapshot != "")))
	}
	if obstacle != nil {
		return attach.Attachment{}, obstacle
	}
	request := attach.Request{Pool: string(in.client.Dir), ID: disk.ID, BlockBytes: entry.BlockBytes, MaxPause: entry.MaxPause}
	return in.host().Attach(in.ctx, request, serverOf(request.Pool))
}

func attachAtBoot(in *invocation, entry pooldir.BootEntry, attached attach.Attachment) error {
	if _, err := call(in, control.AddAtBoot, entry); err != nil {
		return fmt.Errorf("%s is attached only until the next boot: %w", attached.Device, err)
	}
	server, err := call(in, control.Locate, control.None{})
	if err != nil {
		return err
	}
	switch managed, err := in.host().EnableServer(in.ctx, server.PID); {
	case err != nil:
		return fmt.Errorf("%s is attached, but the server will not start at boot: %w", attached.Device, err)
	case !managed:
		in.notef("this server was not started by dedupvol.service: at boot, have that serve this pool, or else run `dedupvol attach --all` once it is served")
	}
	if attached.Path != "" {
		in.notef("a line for /etc/fstab: %s /mnt auto defaults,_netdev 0 0", attached.Path)
	}
	return nil
}

// bootEntries opens no pool unless the list is sealed.
func bootEntries(ctx context.Context, client *control.Client) ([]pooldir.BootEntry, error) {
	if client.Dir.Encrypted() && client.Dir.HasBootEntries() {
		return control.ListAtBoot.Call(ctx, client, control.None{}, nil)
	}
	return client.Dir.BootEntries()
}

// attachAll goes on past a failure, so that one volume does not keep the others from booting.
func attachAll(in *invocation) error {
	if in.client.Dir.HasBootEntries() {
		if err := in.awaitUnlock(); err != nil {
			return err
		}
	}
	entries, failures := bootEntries(in.ctx, in.client)
	attached := []attach.Attachment{}
	for _, entry := range entries {
		if a, err := attachListed(in, entry); err == nil || errors.Is(err, attach.ErrAttached) {
			attached = append(attached, a)
		} else {
			failures = errors.Join(failures, fmt.Errorf("attaching %s: %w", entry.Export, err))
		}
	}
	return errors.Join(failures, emit(in, attached, func(w io.Writer, attached []attach.Attachment) {
		for _, a := range attached {
			row(w, a.Device, a.Export)
		}
	}))
}

// otherRoutes shows how to use an export without the kernel. A URI has its own
// quotes and commas escaped, so it is safe between a shell's and among QEMU's options.
func otherRoutes(uri string, readOnly bool) string {
	fuse := "nbdfuse"
	drive := fmt.Sprintf("format=raw,if=virtio,discard=unmap,file.reconnect-delay=%.0f", attach.DefaultMaxPause.Seconds())
	if readOnly {
		fuse, drive = fuse+" --readonly", drive+",readonly=on"
	}
	return strings.Join([]string{
		"These need no root and no driver:",
		"  as a file:      mkdir mnt && " + fuse + " mnt/disk '" + uri + "'",
		"  as a VM's disk: qemu-system-x86_64 -drive 'file=" + uri + "," + drive + "'",
	}, "\n")
}

// checkFitsDevices refuses a size of which an attached device could not show all.
func checkFitsDevices(in *invocation, request control.VolumeSize) error {
	for _, a := range in.host().List(string(in.client.Dir)) {
		if a.ID == "" || a.Failure != "" || request.SizeBytes%a.BlockBytes == 0 {
			continue
		}
		disk, err := call(in, control.Describe, request.Export)
		if err != nil {
			return err
		}
		if disk.ID == a.ID {
			return fmt.Errorf("%s is attached as %s with sectors of %s, which would hide the end of it: choose a multiple, such as %d",
				disk.Volume, a.Device, bytesText(a.BlockBytes), (request.SizeBytes/a.BlockBytes+1)*a.BlockBytes)
		}
	}
	return nil
}

// deviceWarnings names the attached devices that are paused or have failed.
func deviceWarnings(attachments []attach.Attachment, served bool) (warnings []string) {
	for _, a := range attachments {
		switch {
		case a.Failure != "":
			warnings = append(warnings, fmt.Sprintf("%s (%s) has failed, because %s: unmount it, run `dedupvol detach %[1]s`, and attach the volume again",
				a.Device, a.Export, a.Failure))
		case !served:
			warnings = append(warnings, fmt.Sprintf("%s (%s) is waiting for the server: start `dedupvol serve`", a.Device, a.Export))
		}
	}
	return warnings
}
