package main

import (
	"fmt"
	"io"
	"strconv"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/freeze"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func snapshotCommand() *command {
	return &command{
		name: "snapshot", summary: "Take, clone, compare, send and prune snapshots",
		examples: []string{"dedupvol snapshot create vm@monday", "dedupvol snapshot clone vm@monday test"},
		children: []*command{{
			name: "create", args: "[VOLUME[@NAME]]", summary: "Take a snapshot and print its name",
			about: "It holds every write answered before the command began, and is durable when the command returns. " +
				"Without VOLUME it is of the only volume, or else of default. Without NAME it is named by the time.",
			examples: []string{"dedupvol snapshot create", "dedupvol snapshot create vm@before-upgrade --freeze /mnt/vm"},
			flags: []cli.Flag{
				textFlag("freeze", "freeze the file system at `MOUNTPOINT` for the instant of the snapshot; it is thawed even if this command is killed"),
			},
			run: createSnapshot,
		}, {
			name: "list", args: "[VOLUME]", summary: "List snapshots, oldest first",
			about:    "REFERENCED is the data that a snapshot maps. EXCLUSIVE is what deleting it alone would free.",
			examples: []string{"dedupvol snapshot list vm"},
			run:      func(in *invocation) error { return perform(in, control.ListSnapshots, in.export(0), printSnapshots) },
		}, {
			name: "delete", args: "VOLUME@SNAPSHOT", summary: "Delete a snapshot",
			about:    "It is refused while a client has the snapshot open. Clones of it live on.",
			examples: []string{"dedupvol snapshot delete vm@monday"},
			run:      deleteSnapshot,
		}, {
			name: "rollback", args: "VOLUME@SNAPSHOT", summary: "Return a volume to a snapshot",
			about:    "What the volume holds now is lost, but later snapshots stay. It is refused while a client has the volume open.",
			examples: []string{"dedupvol snapshot rollback vm@before-upgrade"},
			run:      rollBack,
		}, {
			name: "clone", args: "VOLUME@SNAPSHOT NEW_VOLUME", summary: "Make a writable volume from a snapshot",
			about:    "Nothing is copied, and the snapshot may be deleted afterwards.",
			examples: []string{"dedupvol snapshot clone debian@clean web1"},
			run: func(in *invocation) error {
				return perform(in, control.Clone, control.NewName{Export: in.export(0), Name: in.args[1]}, reportVolume("created"))
			},
		}, {
			name: "diff", args: "VOLUME@OLD VOLUME[@NEW]", summary: "List the byte ranges in which the second differs from the first",
			examples: []string{"dedupvol snapshot diff vm@monday vm@tuesday", "dedupvol snapshot diff vm@monday vm --json"},
			run:      diffSnapshots,
		}, pruneCommand(), sendCommand()},
	}
}

func snapshotExport(s pool.SnapshotInfo) control.Export {
	return control.Export{Volume: s.Volume, Snapshot: s.Name}
}

func printSnapshots(w io.Writer, snapshots []pool.SnapshotInfo) {
	row(w, "SNAPSHOT", "SIZE", "REFERENCED", "EXCLUSIVE", "CLIENTS", "CREATED")
	for _, s := range snapshots {
		row(w, snapshotExport(s).String(), bytesText(s.SizeBytes), bytesText(s.ReferencedBytes), bytesText(s.ExclusiveBytes),
			strconv.Itoa(s.Clients), timeText(s.Created))
	}
}

func createSnapshot(in *invocation) error {
	var snapshot pool.SnapshotInfo
	create := func() (err error) {
		snapshot, err = call(in, control.CreateSnapshot, in.export(0))
		return err
	}
	var err error
	if in.flags.IsSet("freeze") {
		err = whileFrozen(in, in.flags.String("freeze"), create)
	} else {
		err = create()
	}
	if err != nil {
		return err
	}
	return emit(in, snapshot, func(w io.Writer, s pool.SnapshotInfo) { fmt.Fprintln(w, snapshotExport(s)) })
}

// whileFrozen reaches the pool first, so that no waiting for it is done frozen.
func whileFrozen(in *invocation, mountpoint string, work func() error) error {
	if _, err := call(in, control.Describe, control.Export{Volume: in.export(0).Volume}); err != nil {
		return err
	}
	needed, err := poolFiles(in)
	if err == nil {
		err = freeze.Check(mountpoint, needed)
	}
	if err != nil {
		return err
	}
	return freeze.While(mountpoint, work)
}

func deleteSnapshot(in *invocation) error {
	err := in.confirmOn(in.export(0), func(d control.DiskInfo) string { return fmt.Sprintf("Delete the snapshot %s?", d.Export) })
	if err == nil {
		_, err = call(in, control.DeleteSnapshot, in.export(0))
	}
	if err != nil {
		return err
	}
	return emit(in, in.export(0), printDeleted)
}

func rollBack(in *invocation) error {
	err := in.confirmOn(in.export(0), func(d control.DiskInfo) string {
		return fmt.Sprintf("Discard what %s holds now, and return it to %s?", d.Volume, d.Export)
	})
	if err != nil {
		return err
	}
	return perform(in, control.Rollback, in.export(0), func(w io.Writer, v pool.VolumeInfo) {
		fmt.Fprintf(w, "rolled %s back to %s\n", v.Name, in.export(0))
	})
}

func diffSnapshots(in *invocation) error {
	const layout = "%-16v  %v"
	return emitStream(in, fmt.Sprintf(layout, "OFFSET", "LENGTH"),
		func(e control.Extent) string { return fmt.Sprintf(layout, e.Offset, e.Length) },
		func(each func(control.Extent) error) error {
			return in.client.Diff(in.ctx, control.Changes{Export: in.export(1), Since: in.export(0)}, each)
		})
}
