package main

import (
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/cli/units"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

const copiesRules = "With --copies, all data and metadata lie on that many different devices, which may differ in size. " +
	"The pool then mends bad blocks by itself, and carries on when a device fails."

func poolSetCommand() *command {
	return &command{
		name: "set", summary: "Change the number of copies, the compression, or another of the pool's settings",
		about: "Clients carry on meanwhile. --copies returns when the copies are made, and is refused if they cannot fit. " +
			"If it is cut short a server goes on with it, and so does repeating the command.\n\n" +
			"--compression is for new blocks. An idle server packs the stored ones with zstd, and `dedupvol gc --recompress` does that now.\n\n" +
			"--keep-deleted lets `dedupvol volume undelete` work. It applies to what is kept already, too. What is kept is given up before a write is refused.",
		examples: []string{"dedupvol pool set --copies 2", "dedupvol pool set --compression zstd", "dedupvol pool set --keep-deleted 24h"},
		flags: []cli.Flag{
			textFlag("copies", "keep everything on `N` different devices: 1, 2 or 3"),
			textFlag("compression", "compress new blocks by `METHOD`: minlz, s2, zstd or none"),
			textFlag("auto-defrag", "whether a server lays out scattered ranges that are read in sequence: `STATE` is on (as in a new pool) or off"),
			textFlag("auto-recompress", "whether an idle server packs cold data with zstd: `STATE` is on (as in a new pool) or off"),
			textFlag("keep-deleted", "keep what deletions, rollbacks and shrinks take for `DURATION`, such as 24h or 7d, or off (as in a new pool)"),
			switchFlag("multihost", "keep other hosts out even while the pool is idle, as a new pool does; --multihost=false lets idle disks sleep"),
			switchFlag("verify-duplicates", "read a stored block before a write shares it, and heal it if it has rotted; --verify-duplicates=false undoes that"),
		},
		run: setPool,
	}
}

// poolSettings reads those of the flags that the command has.
func (in *invocation) poolSettings() (s control.Settings, err error) {
	if text := in.flags.String("copies"); in.flags.IsSet("copies") {
		if s.Copies, err = strconv.Atoi(text); err != nil || s.Copies < 1 || s.Copies > pool.MaxCopies {
			return s, usagef("--copies: %q is not 1, 2 or 3", text)
		}
	}
	if s.Compression = in.flags.String("compression"); s.Compression != "" && !slices.Contains(compressionMethods(), s.Compression) {
		return s, usagef("--compression: %q is not minlz, s2, zstd or none", s.Compression)
	}
	if in.flags.IsSet("multihost") {
		s.Multihost = new(in.flags.Bool("multihost"))
	}
	if in.flags.IsSet("keep-deleted") {
		keep, err := units.ParseDuration(in.flags.String("keep-deleted"))
		if err != nil {
			return s, usagef("--keep-deleted: %w", err)
		}
		s.KeepDeletedSeconds = new(int64(keep / time.Second))
	}
	if in.flags.IsSet("verify-duplicates") {
		s.VerifyDuplicates = new(in.flags.Bool("verify-duplicates"))
	}
	if s.AutoDefrag, err = in.state("auto-defrag"); err == nil {
		s.AutoRecompress, err = in.state("auto-recompress")
	}
	return s, err
}

// state reads a flag that is on or off. It returns nil if the flag was not given.
func (in *invocation) state(flag string) (on *bool, err error) {
	switch text := in.flags.String(flag); text {
	case "":
	case "on", "off":
		on = new(text == "on")
	default:
		err = usagef("--%s: %q is not on or off", flag, text)
	}
	return on, err
}

func setPool(in *invocation) error {
	settings, err := in.poolSettings()
	if err != nil {
		return err
	}
	if settings == (control.Settings{}) {
		return usagef("give a setting to change, such as --copies or --compression")
	}
	if settings.Copies != 0 {
		now, err := call(in, control.Status, control.None{})
		if err == nil && settings.Copies < now.Copies {
			err = in.confirm("Keep only %d of the pool's %d copies?", settings.Copies, now.Copies)
		}
		if err != nil {
			return err
		}
	}
	if err := confirmKeepingLess(in, settings.KeepDeletedSeconds); err != nil {
		return err
	}
	status, err := call(in, control.SetPool, settings)
	if err != nil {
		return err
	}
	in.warnAll(pooldir.SharedHostWarnings(status.Devices, settings.Copies))
	if status.UnderprotectedBytes > 0 {
		in.warnAll(status.Warnings)
	}
	return emit(in, status, func(w io.Writer, s pool.Status) {
		row(w, "Copies", strconv.Itoa(s.Copies))
		row(w, "Compression", s.Compression)
		row(w, "Automatic defragmentation", onOrOff(s.AutoDefrag))
		row(w, "Automatic recompression", onOrOff(s.AutoRecompress))
		row(w, "Multihost", onOrOff(s.Multihost))
		row(w, "Verify duplicates", onOrOff(s.VerifyDuplicates))
		row(w, "Keep deleted", keepingText(s))
		row(w, "Space", bytesText(s.FreeBytes)+" free of "+bytesText(s.CapacityBytes))
	})
}

func onOrOff(on bool) string {
	if on {
		return "on"
	}
	return "off"
}
