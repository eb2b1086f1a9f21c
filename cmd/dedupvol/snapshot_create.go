package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/freeze"
	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func snapshotCreateCommand() *command {
	return &command{
		name: "create", args: "[VOLUME[@NAME]]...", summary: "Take snapshots and print their names",
		about: "A snapshot holds every write answered before the command began, and is durable when the command returns. " +
			"Several are taken at one instant, or none is; --json then gives a list. " +
			"Without VOLUME it is of the only volume, or else of default. Without NAME it is named by the time.\n\n" +
			"With --all, the only argument is an optional @NAME, and --json always gives a list. Replicas are passed over.",
		examples: []string{
			"dedupvol snapshot create", "dedupvol snapshot create vm@before-upgrade --freeze /mnt/vm",
			"dedupvol snapshot create data@monday journal@monday --freeze /mnt/data --freeze /mnt/journal",
			"dedupvol snapshot create --all --volumes 'web*' @before-upgrade",
		},
		flags: append(allVolumesFlags("take a snapshot of every volume, all at one instant"), &cli.GenericFlag{
			Name: "freeze", Value: new(mountpoints),
			Usage: "freeze the file system at `MOUNTPOINT`, which must be on one of the volumes, for the instant of the snapshot; " +
				"it is thawed even if this command is killed; may be repeated",
		}),
		run: createSnapshots,
	}
}

// mountpoints collects the values of a repeated flag. A listFlag will not do: it
// would take the arguments after it too, and split a path at its commas.
type mountpoints []string

func (m *mountpoints) String() string { return strings.Join(*m, " ") }

func (m *mountpoints) Set(path string) error {
	if path == "" {
		return errors.New("MOUNTPOINT is empty")
	}
	// A file system can be frozen only once.
	if !slices.ContainsFunc(*m, func(other string) bool { return hostpath.SameFile(other, path) }) {
		*m = append(*m, path)
	}
	return nil
}

func createSnapshots(in *invocation) error {
	frozen := *in.flags.Generic("freeze").(*mountpoints)
	glob, err := in.volumesGlob()
	if err != nil {
		return err
	}
	if in.flags.Bool("all") {
		return snapshotAll(in, glob, frozen)
	}
	wanted, named := make([]control.Export, max(1, len(in.args))), map[string]bool{}
	for i := range in.args {
		wanted[i] = in.export(i)
		if named[wanted[i].Volume] {
			return usagef("%s is named twice: name each volume once", wanted[i].Volume)
		}
		named[wanted[i].Volume] = true
	}
	if err := checkFreezable(in, frozen, wanted); err != nil {
		return err
	}
	made := make([]pool.SnapshotInfo, 1)
	err = whileFrozen(frozen, func() (err error) {
		if len(wanted) == 1 {
			made[0], err = call(in, control.CreateSnapshot, wanted[0])
		} else {
			made, err = call(in, control.CreateSnapshots, control.Exports{List: wanted})
		}
		return err
	})
	if err != nil {
		return err
	}
	if len(made) == 1 {
		return emit(in, made[0], func(w io.Writer, _ pool.SnapshotInfo) { printSnapshotNames(w, made) })
	}
	return emit(in, made, printSnapshotNames)
}

func printSnapshotNames(w io.Writer, snapshots []pool.SnapshotInfo) {
	for _, s := range snapshots {
		fmt.Fprintln(w, snapshotExport(s))
	}
}

// checkFreezable refuses a mount point that is not on the wanted volumes, and fills in the
// name of a volume that was left out. Any wait for the pool thus comes before the freeze.
func checkFreezable(in *invocation, paths mountpoints, wanted []control.Export) error {
	if len(paths) == 0 {
		return nil
	}
	volumes := make([]string, len(wanted))
	for i, e := range wanted {
		volume, err := call(in, control.Identify, control.Export{Volume: e.Volume})
		if err != nil {
			return err
		}
		volumes[i], wanted[i].Volume = volume.Volume, volume.Volume
	}
	needed, err := poolFiles(in)
	if err != nil {
		return err
	}
	server, err := call(in, control.Locate, control.None{})
	if err != nil {
		return err
	}
	for _, path := range paths {
		if err := freeze.Check(path, needed); err != nil {
			return err
		}
		if err := freeze.CheckOnVolumes(in.ctx, path, server.Socket, volumes); err != nil {
			return err
		}
	}
	return nil
}

// whileFrozen freezes in the order given, and thaws in the reverse.
func whileFrozen(paths mountpoints, work func() error) error {
	if len(paths) == 0 {
		return work()
	}
	return freeze.While(paths[0], func() error { return whileFrozen(paths[1:], work) })
}
