package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func ownersCommand() *command {
	return &command{
		name: "owners", args: "DEVICE", summary: "List the volumes and snapshots that use a device's bytes",
		about: "Each line is a run of adjacent blocks: where it lies on the device and how many bytes it takes there, " +
			"then its offset and length in its owner.",
		examples: []string{"dedupvol owners dev1 --range 1G:1025M"},
		flags:    []cli.Flag{textFlag("range", "look only at the bytes `START:END`; either end may be left out")},
		run:      listOwners,
	}
}

func listOwners(in *invocation) error {
	const layout = "%-15v  %-11v  %-16v  %-11v  %v"
	request := control.DeviceRange{Device: control.Device{Name: in.args[0]}, Range: in.byteRange()}
	return emitStream(in, fmt.Sprintf(layout, "DEVICE OFFSET", "STORED", "OFFSET", "LENGTH", "OWNER"),
		func(o pool.Owner) string {
			return fmt.Sprintf(layout, o.DeviceOffset, o.StoredBytes, o.Offset, o.Length, ownerName(o))
		},
		func(each func(pool.Owner) error) error { return in.client.Owners(in.ctx, request, each) })
}
