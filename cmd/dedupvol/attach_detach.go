package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

// namesTimeout bounds the wait for a pool that may be the very thing that is stuck.
const namesTimeout = 10 * time.Second

func detachCommand() *command {
	return &command{
		name: "detach", args: "DEVICE_OR_VOLUME", summary: "Flush and disconnect an attached volume",
		about: "It is refused while the device is mounted, and while its server is away. " +
			"With --force it is not: whatever waits for the device gets errors, writes that did not reach the server are lost, and it can be unmounted.",
		examples: []string{"dedupvol detach home", "dedupvol detach --force /dev/nbd0"},
		flags: []cli.Flag{
			switchFlag("force", "disconnect a device that is in use or has no server"),
			switchFlag("at-boot", "also stop attaching it at boot"),
		},
		run: runDetach,
	}
}

func runDetach(in *invocation) error {
	target := in.args[0]
	var names map[string]string
	attached, err := in.host().Find(string(in.client.Dir), target, func() map[string]string {
		names = exportNames(in)
		return names
	})
	if err == nil {
		if name := names[attached.ID]; name != "" {
			attached.Export = name
		}
		attached, err = detachDevice(in, attached)
	}
	if in.flags.Bool("at-boot") && (err == nil || errors.Is(err, attach.ErrNotAttached) && !strings.Contains(target, "/")) {
		return detachAtBoot(in, attached, err)
	}
	if err != nil {
		return err
	}
	entries, _ := bootEntries(in.ctx, deviceServer(attached.Pool).client())
	if slices.ContainsFunc(entries, func(e pooldir.BootEntry) bool { return e.Export == attached.Export }) {
		in.notef("%s will be attached again at the next boot, unless you run `dedupvol detach %[1]s --at-boot`", attached.Export)
	}
	return emit(in, attached, printDetached)
}

func printDetached(w io.Writer, a attach.Attachment) { fmt.Fprintln(w, "detached", a.Device) }

func detachDevice(in *invocation, a attach.Attachment) (_ attach.Attachment, err error) {
	// Detaching may wait for a server, which cannot start while this command has the pool open.
	if err := in.client.Release(); err != nil {
		in.notef("closing the pool: %v", err)
	}
	if !in.flags.Bool("force") {
		a, err = in.host().Detach(in.ctx, a, serverOf(a.Pool))
	} else if err = in.confirm("Disconnect %s, losing any writes that cannot be flushed?", a.Device); err == nil {
		var free bool
		if free, err = in.host().ForceDetach(in.ctx, a, serverOf(a.Pool)); err == nil && !free {
			in.notef("%s is still mounted or open, and gives errors until it is unmounted and closed", a.Device)
		}
	}
	if err == nil && a.Failure != "" {
		in.notef("%s had failed, because %s: check its file system before you use it again", a.Device, a.Failure)
	}
	return a, err
}

// detachAtBoot takes a volume off the list of what is attached at boot. If the volume
// has no device now, notAttached is the error that said so.
func detachAtBoot(in *invocation, a attach.Attachment, notAttached error) error {
	if notAttached != nil {
		a = attach.Attachment{Export: in.args[0], Pool: string(in.client.Dir)}
	}
	listed := false
	if a.Export != "" {
		if err := in.client.Release(); err != nil {
			return err
		}
		// A device that was given by its path may be of another pool.
		client := &control.Client{Dir: pooldir.Dir(a.Pool), Waiting: in.waiting}
		var err error
		listed, err = control.RemoveAtBoot.Call(in.ctx, client, control.ParseExport(a.Export), nil)
		if err := errors.Join(err, client.Release()); err != nil {
			return err
		}
	}
	if notAttached != nil && !listed {
		return notAttached
	}
	return emit(in, a, func(w io.Writer, a attach.Attachment) {
		if a.Device != "" {
			printDetached(w, a)
		}
		if listed {
			fmt.Fprintln(w, a.Export, "is no longer attached at boot: take it out of /etc/fstab too")
		}
	})
}

// exportNames returns the names of the pool's exports by their ids, or nil if the
// pool cannot tell.
func exportNames(in *invocation) map[string]string {
	ctx, cancel := context.WithTimeout(in.ctx, namesTimeout)
	defer cancel()
	names, err := control.ListNames.Call(ctx, in.client, control.None{}, nil)
	if err != nil {
		in.notef("going by the names that the devices last had, since the pool does not answer: %v", err)
	}
	return names
}
