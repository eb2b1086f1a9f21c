package main

import (
	"fmt"
	"io"
	"strconv"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func snapshotCommand() *command {
	return &command{
		name: "snapshot", summary: "Take, clone, compare, hold, send and prune snapshots",
		examples: []string{"dedupvol snapshot create vm@monday", "dedupvol snapshot clone vm@monday test"},
		children: []*command{snapshotCreateCommand(), {
			name: "list", args: "[VOLUME]", summary: "List snapshots, oldest first",
			about:    "REFERENCED is the data that a snapshot maps. EXCLUSIVE is what deleting it alone would free; after `~` it is from an earlier count.",
			examples: []string{"dedupvol snapshot list vm"},
			run: func(in *invocation) error {
				return listEvenIfIncomplete(in, control.ListSnapshots, in.export(0), printSnapshots)
			},
		}, {
			name: "delete", args: "VOLUME@SNAPSHOT", summary: "Delete a snapshot",
			about:    "It is refused while the snapshot is held, or a client has it open. Clones of it live on.",
			examples: []string{"dedupvol snapshot delete vm@monday"},
			run:      deleteSnapshot,
		}, {
			name: "hold", args: "VOLUME@SNAPSHOT", summary: "Protect a snapshot from deletion",
			about: "Until it is released, `snapshot delete` and `volume delete --recursive` are refused, and `snapshot prune` keeps it. " +
				"Holds are not counted: one release ends any number of them.",
			examples: []string{"dedupvol snapshot hold vm@monday"},
			run:      func(in *invocation) error { return setHold(in, control.HoldSnapshot, true) },
		}, {
			name: "release", args: "VOLUME@SNAPSHOT", summary: "Let a held snapshot be deleted again",
			examples: []string{"dedupvol snapshot release vm@monday"},
			run:      func(in *invocation) error { return setHold(in, control.ReleaseSnapshot, false) },
		}, {
			name: "rollback", args: "VOLUME@SNAPSHOT", summary: "Return a volume to a snapshot",
			about:    "What the volume holds now is lost, unless `dedupvol pool set --keep-deleted` was given. Later snapshots stay. It is refused while a client has the volume open.",
			examples: []string{"dedupvol snapshot rollback vm@before-upgrade"},
			run:      rollBack,
		}, {
			name: "clone", args: "VOLUME@SNAPSHOT NEW_VOLUME", summary: "Make a writable volume from a snapshot",
			about:    "Nothing is copied, and the snapshot may be deleted afterwards.",
			examples: []string{"dedupvol snapshot clone debian@clean web1", "dedupvol snapshot clone debian@clean web2 --quota 10G"},
			flags:    []cli.Flag{quotaFlag()},
			run: func(in *invocation) error {
				quota, err := in.quota()
				if err != nil {
					return err
				}
				return perform(in, control.Clone, control.NewName{Export: in.export(0), Name: in.args[1], QuotaBytes: quota}, reportVolume("created"))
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
	row(w, "SNAPSHOT", "SIZE", "REFERENCED", "EXCLUSIVE", "CLIENTS", "CREATED", "HELD")
	for _, s := range snapshots {
		held := "-"
		if s.Held {
			held = "held"
		}
		row(w, snapshotExport(s).String(), bytesText(s.SizeBytes), bytesText(s.ReferencedBytes), figureText(s.ExclusiveBytes, s.UsageCurrent),
			strconv.Itoa(s.Clients), timeText(s.Created), held)
	}
}

// holdState is the result of hold and release.
type holdState struct {
	control.Export
	Held bool `json:"held"`
}

func setHold(in *invocation, op control.Op[control.Export, control.None], held bool) error {
	if _, err := call(in, op, in.export(0)); err != nil {
		return err
	}
	return emit(in, holdState{in.export(0), held}, func(w io.Writer, s holdState) {
		if s.Held {
			fmt.Fprintln(w, "held", s.Export)
		} else {
			fmt.Fprintln(w, "released", s.Export)
		}
	})
}

// confirmedSnapshot asks about the snapshot in the first argument. It returns the one
// that the answer was about, whatever has its name by then.
func confirmedSnapshot(in *invocation, question string) (control.Identity, error) {
	if !in.asks() {
		return control.Identity{Export: in.export(0)}, nil
	}
	meant, err := call(in, control.Identify, in.export(0))
	if err != nil {
		return meant, err
	}
	return meant, in.confirm("%s", question)
}

func deleteSnapshot(in *invocation) error {
	meant, err := confirmedSnapshot(in, fmt.Sprintf("Delete the snapshot %s?", in.export(0)))
	if err == nil {
		_, err = call(in, control.DeleteSnapshot, meant)
	}
	if err != nil {
		return err
	}
	in.noteUndo(in.export(0))
	return emit(in, in.export(0), printDeleted)
}

func rollBack(in *invocation) error {
	meant, err := confirmedSnapshot(in, fmt.Sprintf("Discard what %s holds now, and return it to %s?", in.export(0).Volume, in.export(0)))
	if err != nil {
		return err
	}
	volume, err := call(in, control.Rollback, meant)
	if err != nil {
		return err
	}
	in.noteUndo(control.Export{Volume: volume.Name})
	return emit(in, volume, func(w io.Writer, v pool.VolumeInfo) {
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
