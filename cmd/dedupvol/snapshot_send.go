package main

import (
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/image"
	"dedupvol/internal/service/control"
	"dedupvol/internal/store/device"
)

func sendCommand() *command {
	return &command{
		name: "send", args: "VOLUME@NEW URI", summary: "Copy a snapshot, or only its changes, to an NBD export",
		about: "The export may be of any server, and must be at least as large as the snapshot. " +
			"Holes are zeroed there, and it is flushed at the end. After a failure, run the same command again.",
		examples: []string{
			"dedupvol snapshot send vm@monday nbd://backup.example/vm",
			"dedupvol snapshot send --since vm@monday vm@tuesday nbd://backup.example/vm",
		},
		flags: []cli.Flag{textFlag("since", "send only what differs from `VOLUME@OLD`, which the export must hold now")},
		run:   sendSnapshot,
	}
}

func sendSnapshot(in *invocation) error {
	changes, uri := control.Changes{Export: in.export(0), Since: parseExport(in.flags.String("since"))}, in.args[1]
	if !device.IsURI(uri) {
		return usagef("%q is not an NBD URI such as nbd://HOST/EXPORT or nbd+unix:///EXPORT?socket=PATH: for a file, use `dedupvol volume export`", uri)
	}
	if _, err := call(in, control.Describe, changes.Export); err != nil {
		return err
	}
	if err := checkOutsidePool(in, uri); err != nil {
		return err
	}
	if err := in.confirm("Overwrite %s with %s?", uri, changes.Export); err != nil {
		return err
	}
	output, err := image.Dial(in.ctx, uri)
	if err != nil {
		return err
	}
	defer output.Close()
	copied, err := copyOut(in, changes, output)
	if err != nil {
		return err
	}
	return emit(in, copied, func(w io.Writer, c control.Copied) {
		fmt.Fprintf(w, "sent %s: %s of data, %s zeroed\n", changes.Export, bytesText(c.DataBytes), bytesText(c.ZeroBytes))
	})
}
