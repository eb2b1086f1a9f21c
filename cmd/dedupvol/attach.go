package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

func attachCommand() *command {
	return &command{
		name: "attach", args: "VOLUME[@SNAPSHOT]", summary: "Make a volume a block device, and print its path",
		about: "It connects a free /dev/nbdN to the running server, and needs root, nbd-client and the kernel's nbd driver. " +
			"A snapshot is read-only. The kernel does not reconnect, so detach before stopping the server.",
		examples: []string{"mount \"$(dedupvol attach home)\" /home"},
		flags:    []cli.Flag{textFlag("block-size", "give the device sectors of `SIZE`: 512 (default), 1K, 2K or 4K")},
		run:      attachExport,
	}
}

func detachCommand() *command {
	return &command{
		name: "detach", args: "DEVICE_OR_VOLUME", summary: "Flush and disconnect an attached volume",
		about:    "It is refused while the device is mounted.",
		examples: []string{"dedupvol detach home", "dedupvol detach /dev/nbd0"},
		run: func(in *invocation) error {
			attached, err := attach.ThisHost(in.getenv("PATH")).Detach(in.ctx, string(in.client.Dir), in.args[0])
			if err != nil {
				return err
			}
			return emit(in, attached, func(w io.Writer, a attach.Attachment) { fmt.Fprintln(w, "detached", a.Device) })
		},
	}
}

func attachExport(in *invocation) error {
	blockBytes := cmp.Or(in.size("block-size"), sectorBytes)
	if !slices.Contains([]int64{512, 1024, 2048, 4096}, blockBytes) {
		return usagef("--block-size: %s is not 512, 1K, 2K or 4K", in.flags.String("block-size"))
	}
	disk, err := call(in, control.Describe, in.export(0))
	if err != nil {
		return err
	}
	server, err := call(in, control.Locate, control.None{})
	if err != nil {
		return err
	}
	var obstacle error
	switch {
	case server.Socket == "":
		obstacle = errors.New("the pool is not being served: start `dedupvol serve` first")
	case server.TLS:
		obstacle = errors.New("the server's socket demands TLS: start it with --listen too, so that TLS guards that instead")
	}
	host := attach.ThisHost(in.getenv("PATH"))
	if err := host.Prepare(in.ctx); err != nil {
		uri := pooldir.SocketURI(cmp.Or(server.Socket, in.client.Dir.NBDSocket()), disk.String(), false)
		return errors.Join(obstacle, fmt.Errorf("%w\n%s", err, otherRoutes(uri, disk.Snapshot != "")))
	}
	if obstacle != nil {
		return obstacle
	}
	attached, err := host.Attach(in.ctx, attach.Request{
		Pool: string(in.client.Dir), Socket: server.Socket, Export: disk.String(), BlockBytes: int(blockBytes),
	})
	if err != nil {
		return err
	}
	return emit(in, attached, func(w io.Writer, a attach.Attachment) { fmt.Fprintln(w, a.Device) })
}

// otherRoutes shows how to use an export without the kernel. A URI has its own
// quotes escaped, so it is safe between a shell's.
func otherRoutes(uri string, readOnly bool) string {
	fuse, drive := "nbdfuse", "format=raw,if=virtio,discard=unmap"
	if readOnly {
		fuse, drive = fuse+" --readonly", drive+",readonly=on"
	}
	return strings.Join([]string{
		"These need no root and no driver:",
		"  as a file:      mkdir mnt && " + fuse + " mnt/disk '" + uri + "'",
		"  as a VM's disk: qemu-system-x86_64 -drive 'file=" + uri + "," + drive + "'",
	}, "\n")
}
