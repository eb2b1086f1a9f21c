package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func volumeSetCommand() *command {
	return &command{
		name: "set", args: "VOLUME", summary: "Give a volume a quota or a class, make it read-only or exclusive, or limit its speed",
		about: "Only the settings that are named change. They reach open connections at once.\n\n" +
			"At its quota a volume refuses writes that would add to it, and no other volume notices. It can still be read and trimmed, " +
			"and takes writes again once that or deleting its snapshots has made room.\n\n" +
			"The first client to write an exclusive volume has it until its last connection ends, and gets it back after a restart of the server. " +
			"Meanwhile others see a read-only disk, and those that were connected already have their writes refused. " +
			"A client is an attached device, a process on this host, or another host with its TLS certificate.\n\n" +
			"A read-only volume cannot be written, resized or rolled back; its clones can. " +
			"The limits count all connections to the volume together, and none to its snapshots.",
		examples: []string{"dedupvol volume set vm --quota 30G", "dedupvol volume set vm --exclusive", "dedupvol volume set golden --read-only", "dedupvol volume set vm --max-iops 500 --max-rate 50M"},
		flags: []cli.Flag{
			quotaFlag(),
			switchFlag("exclusive", "refuse a second writer; --exclusive=false undoes that"),
			switchFlag("read-only", "refuse all changes to its content; --read-only=false undoes that"),
			textFlag("max-iops", "the most requests that may start in a second, as `N|none`"),
			textFlag("max-rate", "the most bytes that may be read and written in a second, as `SIZE|none`"),
			volumeClassFlag(),
		},
		run: setVolume,
	}
}

// optionalSwitch returns nil if the flag was left out.
func (in *invocation) optionalSwitch(flag string) *bool {
	if !in.flags.IsSet(flag) {
		return nil
	}
	return new(in.flags.Bool(flag))
}

// optionalLimit returns nil if the flag was left out, and 0 for "none".
func (in *invocation) optionalLimit(flag string) *int64 {
	if !in.flags.IsSet(flag) {
		return nil
	}
	return new(in.size(flag))
}

// checkLimit checks a value that is "none", or else above 0 and what a placeholder stands for.
func checkLimit(placeholder, value string) error {
	if value == "none" {
		return nil
	}
	if value == "0" {
		return errors.New("a limit must be more than 0; for no limit, write none")
	}
	if err := cmp.Or(checkValue(placeholder, value), checkValue("SIZE", value)); err != nil {
		return fmt.Errorf("%w; for no limit, write none", err)
	}
	return nil
}

func setVolume(in *invocation) error {
	quota, err := in.quota()
	if err != nil {
		return err
	}
	request := control.VolumeSettings{
		Export: in.export(0), Exclusive: in.optionalSwitch("exclusive"), ReadOnly: in.optionalSwitch("read-only"),
		MaxIOPS: in.optionalLimit("max-iops"), MaxRateBytes: in.optionalLimit("max-rate"), Class: in.volumeClass(), QuotaBytes: quota,
	}
	if request == (control.VolumeSettings{Export: request.Export}) {
		return usagef("give a setting to change, such as --quota, --exclusive or --read-only")
	}
	volume, err := call(in, control.SetVolume, request)
	if err != nil {
		return err
	}
	if quota != nil {
		in.warnIfOverQuota(volume)
	}
	return emit(in, volume, func(w io.Writer, v pool.VolumeInfo) {
		switch {
		case request.Exclusive == nil:
		case v.Exclusive:
			fmt.Fprintln(w, v.Name, "admits one writing client")
		default:
			fmt.Fprintln(w, v.Name, "admits any number of writing clients")
		}
		if request.ChangesServing() {
			fmt.Fprintln(w, v.Name, "is", servingText(v.Serving))
		}
	})
}

func servingText(s pool.Serving) string {
	text := accessText(s.ReadOnly)
	if s.QuotaBytes > 0 {
		text += ", with a quota of " + bytesText(s.QuotaBytes)
	}
	if s.MaxIOPS > 0 {
		text += ", at most " + count(s.MaxIOPS, "request") + "/s"
	}
	if s.MaxRateBytes > 0 {
		text += ", at most " + bytesText(s.MaxRateBytes) + "/s"
	}
	if s.Class != pool.Unpinned {
		text += ", pinned to " + s.Class.String() + " devices"
	}
	return text
}

func printRestrictedVolumes(w io.Writer, volumes map[string]pool.Serving) {
	// A fleet has a quota on every volume, which `volume list` shows.
	maps.DeleteFunc(volumes, func(_ string, s pool.Serving) bool { return s == pool.Serving{QuotaBytes: s.QuotaBytes} })
	if len(volumes) > 0 {
		row(w, "\nVOLUME", "SERVED")
	}
	for _, name := range slices.Sorted(maps.Keys(volumes)) {
		row(w, name, servingText(volumes[name]))
	}
}
