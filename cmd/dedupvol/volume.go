package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func volumeCommand() *command {
	sizeFlags := func() []cli.Flag {
		return []cli.Flag{textFlag("size", "the volume's `SIZE`, rounded up to 512 bytes, at most "+bytesText(pool.MaxVolumeBytes))}
	}
	return &command{
		name: "volume", summary: "Create, list, resize, import and export volumes",
		examples: []string{"dedupvol volume create vm --size 20G", "dedupvol volume list"},
		children: []*command{{
			name: "create", args: "NAME", summary: "Create a thin volume",
			about: "It takes space only as it is written, so it may be larger than the pool. " +
				"A name is up to 128 bytes of letters, digits and `_.:+-`, and starts with neither `-` nor `.`.",
			examples: []string{"dedupvol volume create vm --size 20G", "dedupvol volume create vm --size 20G --quota 30G"},
			flags:    append(sizeFlags(), quotaFlag(), volumeClassFlag()), required: []string{"size"},
			run: createVolume,
		}, {
			name: "list", summary: "List the volumes",
			about: "SIZE and REFERENCED, the data that a volume maps, are counted before compression. So is CHARGED, which adds its snapshots and " +
				"leaves out what a clone has inherited; that is what its QUOTA limits. EXCLUSIVE and USED are counted as stored, " +
				"after compression: what deleting the volume alone would free, and what deleting it with its snapshots would. " +
				"FRAGMENTED is the share of its blocks that do not lie just after the one before, from a sample. " +
				"WRITERS is `one` after `dedupvol volume set --exclusive`, and `replica` for a volume that only replication changes. " +
				"A figure after `~` is from an earlier count.",
			examples: []string{"dedupvol volume list", "dedupvol volume list --deleted"},
			flags:    []cli.Flag{switchFlag("deleted", "list what volume undelete can bring back, oldest first")},
			run:      listVolumes,
		}, {
			name: "delete", args: "VOLUME", summary: "Delete a volume",
			about: "It is refused while a client has the volume open. Clones live on. The space comes back in the background. " +
				"It is final, unless `dedupvol pool set --keep-deleted` was given.",
			examples: []string{"dedupvol volume delete --recursive vm"},
			flags:    []cli.Flag{&cli.BoolFlag{Name: "recursive", Aliases: []string{"r"}, Usage: "delete its snapshots too"}},
			run:      deleteVolume,
		}, {
			name: "rename", args: "VOLUME NEW_NAME", summary: "Rename a volume",
			examples: []string{"dedupvol volume rename default home"},
			run: func(in *invocation) error {
				return perform(in, control.RenameVolume, control.NewName{Export: in.export(0), Name: in.args[1]}, func(w io.Writer, v pool.VolumeInfo) {
					fmt.Fprintf(w, "renamed %s to %s\n", in.args[0], v.Name)
				})
			},
		}, {
			name: "resize", args: "VOLUME", summary: "Grow or shrink a volume",
			about: "An attached device grows at once. Other clients see the new size when they next connect. " +
				"Shrinking destroys the data past the new end, and is refused while a client has the volume open. " +
				"It says on standard error how much data that was. " +
				"Shrinking to a size under 4096 that has no unit needs --yes.",
			examples: []string{"dedupvol volume resize vm --size 40G"},
			flags:    sizeFlags(), required: []string{"size"},
			run: resizeVolume,
		}, volumeSetCommand(), undeleteCommand(), purgeCommand(), promoteCommand(), importCommand(), exportCommand()},
	}
}

func listVolumes(in *invocation) error {
	if in.flags.Bool("deleted") {
		return listEvenIfIncomplete(in, control.ListDeleted, control.None{}, printDeletions)
	}
	lags := false
	err := listEvenIfIncomplete(in, control.ListVolumes, control.None{}, func(w io.Writer, volumes []pool.VolumeInfo) {
		lags = slices.ContainsFunc(volumes, func(v pool.VolumeInfo) bool { return !v.UsageCurrent })
		printVolumes(w, volumes)
	})
	if lags {
		in.explainLag()
	}
	return err
}

func printVolumes(w io.Writer, volumes []pool.VolumeInfo) {
	row(w, "VOLUME", "SIZE", "REFERENCED", "EXCLUSIVE(COMPRESSED)", "USED(COMPRESSED)", "CHARGED", "QUOTA", "FRAGMENTED", "SNAPSHOTS", "CLIENTS", "WRITERS", "ORIGIN", "CREATED")
	for _, v := range volumes {
		writers := "any"
		if v.Exclusive {
			writers = "one"
		}
		if v.Replica {
			writers = "replica"
		}
		row(w, v.Name, bytesText(v.SizeBytes), bytesText(v.ReferencedBytes), figureText(v.ExclusiveBytes, v.UsageCurrent), figureText(v.UsedBytes, v.UsageCurrent),
			figureText(v.ChargedBytes, v.ChargeCurrent), quotaText(v.QuotaBytes), marked(strconv.Itoa(v.FragmentationPercent)+"%", v.UsageCurrent),
			strconv.Itoa(v.Snapshots), strconv.Itoa(v.Clients), writers, cmp.Or(v.Origin, "-"), timeText(v.Created))
	}
}

// reportVolume returns a printer of what was done to a volume.
func reportVolume(done string) func(io.Writer, pool.VolumeInfo) {
	return func(w io.Writer, v pool.VolumeInfo) {
		fmt.Fprintf(w, "%s %s (%s)\n", done, v.Name, bytesText(v.SizeBytes))
	}
}

func createVolume(in *invocation) error {
	request, err := in.volumeSize()
	if err != nil {
		return err
	}
	if request.QuotaBytes, err = in.quota(); err != nil {
		return err
	}
	if pin := in.volumeClass(); pin != nil {
		request.Class = *pin
	}
	return perform(in, control.CreateVolume, request, reportVolume("created"))
}

func resizeVolume(in *invocation) error {
	request, err := in.volumeSize()
	if err != nil {
		return err
	}
	before, err := call(in, control.Describe, request.Export)
	if err != nil {
		return err
	}
	if in.asks() { // also for growth, which could otherwise turn into a shrink that nobody agreed to
		request.Seen = before.Seen
	}
	if err := checkFitsDevices(in, request); err != nil {
		return err
	}
	report := func() {}
	if request.SizeBytes < before.SizeBytes {
		if err := confirmShrink(in, before, request.SizeBytes); err != nil {
			return err
		}
		report = measureShrink(in, before, request)
	}
	volume, err := call(in, control.ResizeVolume, request)
	if err != nil {
		return err
	}
	report()
	server, err := call(in, control.Locate, control.None{})
	if err == nil {
		err = in.host().AwaitSize(in.ctx, string(in.client.Dir), before.ID, volume.SizeBytes, server.Socket != "")
	}
	if err != nil {
		return fmt.Errorf("%s is resized, but %w", volume.Name, err)
	}
	return emit(in, volume, reportVolume("resized"))
}

// confirmShrink asks before a shrink. It also stops "--size 40", meant as 40G.
func confirmShrink(in *invocation, disk control.DiskInfo, sizeBytes int64) error {
	change := fmt.Sprintf("%s from %s to %s", disk.Volume, bytesText(disk.SizeBytes), bytesText(sizeBytes))
	text := strings.TrimSpace(in.flags.String("size"))
	if !strings.ContainsFunc(text, unicode.IsLetter) && in.size("size") < leastPlausibleBytes && !in.flags.Bool("yes") {
		return usagef("--size %s has no unit, so it means bytes, and would shrink %s: write a unit, as in %[1]sG, or add --yes", text, change)
	}
	return in.confirm("Shrink %s, destroying the data past its new end?", change)
}

// confirmDeletion asks about a volume, and returns it as it was when the question was put.
func confirmDeletion(in *invocation, request control.Deletion) (pool.Seen, error) {
	if !in.asks() {
		return pool.Seen{}, nil
	}
	disk, err := call(in, control.Describe, request.Export)
	switch {
	case err != nil:
	case disk.Snapshots > 0 && request.Recursive:
		err = in.confirm("Delete the volume %s and its %s?", disk.Volume, count(disk.Snapshots, "snapshot"))
	default:
		err = in.confirm("Delete the volume %s?", disk.Volume)
	}
	return disk.Seen, err
}

func deleteVolume(in *invocation) (err error) {
	request := control.Deletion{Export: in.export(0), Recursive: in.flags.Bool("recursive")}
	request.Seen, err = confirmDeletion(in, request)
	if err == nil {
		_, err = call(in, control.DeleteVolume, request)
	}
	if err != nil {
		return err
	}
	in.noteUndo(request.Export)
	return emit(in, request.Export, printDeleted)
}

func printDeleted(w io.Writer, e control.Export) { fmt.Fprintln(w, "deleted", e) }
