package main

import (
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

// allVolumesFlags are the flags of a command that can act on every volume.
func allVolumesFlags(usage string) []cli.Flag {
	return []cli.Flag{switchFlag("all", usage), textFlag("volumes", "with --all, take only the volumes whose name fits `GLOB`")}
}

// volumesGlob returns the value of --volumes.
func (in *invocation) volumesGlob() (control.Glob, error) {
	glob := control.Glob(in.flags.String("volumes"))
	switch {
	case glob != "" && !in.flags.Bool("all"):
		return "", usagef("--volumes narrows --all: give both")
	case !glob.Valid():
		return "", usagef("--volumes: %q is no pattern for a volume's name: write one such as 'web*'", glob)
	}
	return glob, nil
}

// snapshotAll is `snapshot create --all`.
func snapshotAll(in *invocation, volumes control.Glob, frozen mountpoints) error {
	request := control.FleetSnapshot{Volumes: volumes}
	if len(in.args) > 0 {
		var isName bool
		if request.Name, isName = strings.CutPrefix(in.args[0], "@"); !isName || len(in.args) > 1 {
			return usagef("--all takes no volume, only a name as in @monday; choose volumes with --volumes GLOB")
		}
	}
	if err := checkAllFreezable(in, frozen, request); err != nil {
		return err
	}
	var made []pool.SnapshotInfo
	if err := whileFrozen(frozen, func() (err error) {
		made, err = call(in, control.SnapshotAll, request)
		return err
	}); err != nil {
		return err
	}
	if len(made) == 0 {
		in.notef("there is no volume to take a snapshot of; replicas are passed over")
	}
	return emit(in, made, printSnapshotNames)
}

func checkAllFreezable(in *invocation, frozen mountpoints, request control.FleetSnapshot) error {
	if len(frozen) == 0 {
		return nil
	}
	volumes, err := call(in, control.ListVolumes, control.None{})
	if err != nil {
		return err
	}
	names, err := request.Choose(volumes)
	if err != nil {
		return err
	}
	wanted := make([]control.Export, len(names))
	for i, name := range names {
		wanted[i].Volume = name.Volume
	}
	return checkFreezable(in, frozen, wanted)
}
