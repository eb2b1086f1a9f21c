package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/cli/units"
	"dedupvol/internal/host/attach"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

// sectorBytes is what a volume's size is rounded up to: the kernel cannot reach
// a part of a sector.
const sectorBytes = 512

// In a flag's usage, the word in backquotes is the placeholder of its value.

func switchFlag(name, usage string) cli.Flag { return &cli.BoolFlag{Name: name, Usage: usage} }
func textFlag(name, usage string) cli.Flag   { return &cli.StringFlag{Name: name, Usage: usage} }

// listFlag takes every word up to the next flag, and may be repeated.
func listFlag(name, usage string) cli.Flag { return &cli.StringSliceFlag{Name: name, Usage: usage} }

func flagUsage(f cli.Flag) string { return f.(cli.DocGenerationFlag).GetUsage() }

// flagPlaceholder is "" for a flag that takes no value.
func flagPlaceholder(f cli.Flag) string {
	_, rest, _ := strings.Cut(flagUsage(f), "`")
	placeholder, _, _ := strings.Cut(rest, "`")
	return placeholder
}

func isList(f cli.Flag) bool {
	_, list := f.(*cli.StringSliceFlag)
	return list
}

func flagSynopsis(f cli.Flag) string {
	synopsis := strings.TrimSpace("--" + f.Names()[0] + " " + flagPlaceholder(f))
	if isList(f) {
		synopsis += "..."
	}
	return synopsis
}

// checkValue checks an argument, or a flag's value, by its placeholder. An empty
// one is always wrong: it is what an unset shell variable leaves, and must not
// fall back to the default pool or volume.
func checkValue(placeholder, value string) error {
	if value == "" {
		return fmt.Errorf("%s is empty", placeholder)
	}
	isSnapshot := strings.Contains(value, "@")
	switch placeholder {
	case "SIZE":
		size, err := units.ParseSize(value)
		if err == nil && size == 0 {
			return errors.New("the size must be more than 0")
		}
		return err
	case "SIZE|0":
		_, err := units.ParseSize(value)
		return err
	case "SIZE|none", "N|none":
		return checkLimit(strings.TrimSuffix(placeholder, "|none"), value)
	case "fast|slow":
		return new(pool.Class).UnmarshalText([]byte(value))
	case "fast|slow|auto":
		return new(pool.Pin).UnmarshalText([]byte(value))
	case "CLIENT":
		return pool.Client(value).Check()
	case "PREFIX":
		return pool.CheckName(value)
	case "START:END":
		_, _, err := units.ParseRange(value)
		return err
	case "N":
		if strings.Trim(value, "0123456789") != "" || len(value) > 9 {
			return fmt.Errorf("%q is not a count: write a whole number, such as 7", value)
		}
	case "VOLUME":
		if isSnapshot {
			return fmt.Errorf("%q names a snapshot, but a volume is wanted here: see `dedupvol snapshot --help`", value)
		}
		return pool.CheckName(value)
	case "NAME", "NEW_NAME", "NEW_VOLUME":
		return pool.CheckName(value)
	case "VOLUME@SNAPSHOT", "VOLUME@OLD", "VOLUME@NEW", "VOLUME[@SNAPSHOT]", "VOLUME[@NEW]", "VOLUME[@NAME]":
		if !isSnapshot && !strings.Contains(placeholder, "[") {
			return fmt.Errorf("%q is not a snapshot: write %s; `dedupvol snapshot list` shows them", value, placeholder)
		}
		return attach.CheckExportName(value)
	}
	return nil
}

// The accessors below read values that checkValue has passed.

// export returns an argument, or the zero Export if it was left out.
func (in *invocation) export(index int) control.Export {
	if index >= len(in.args) {
		return control.Export{}
	}
	return control.ParseExport(in.args[index])
}

// size returns 0 if the flag was left out.
func (in *invocation) size(flag string) int64 {
	size, _ := units.ParseSize(in.flags.String(flag))
	return size
}

// byteRange returns the whole device if --range was left out.
func (in *invocation) byteRange() pool.Range {
	start, end, _ := units.ParseRange(in.flags.String("range"))
	return pool.Range{Start: start, End: end}
}

func (in *invocation) volumeSize() (control.VolumeSize, error) {
	size := in.size("size")
	if size > pool.MaxVolumeBytes {
		return control.VolumeSize{}, usagef("the size %s is too large: a volume holds at most %s",
			in.flags.String("size"), bytesText(pool.MaxVolumeBytes))
	}
	return control.VolumeSize{Export: in.export(0), SizeBytes: (size + sectorBytes - 1) / sectorBytes * sectorBytes}, nil
}
