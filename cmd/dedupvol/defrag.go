package main

import (
	"fmt"
	"io"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func defragCommand() *command {
	return &command{
		name: "defrag", args: "VOLUME...", summary: "Lay volumes out in logical order",
		about:    "A shared block stays shared, and goes with the volume that is named first.",
		examples: []string{"dedupvol defrag db web"},
		run: func(in *invocation) error {
			return perform(in, control.Defrag, control.Volumes{Names: in.args}, func(w io.Writer, reports []pool.DefragReport) {
				row(w, "VOLUME", "BLOCKS", "FRAGMENTS BEFORE", "FRAGMENTS AFTER", "MOVED")
				for _, r := range reports {
					fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%s\n", r.Volume, r.Blocks, r.FragmentsBefore, r.FragmentsAfter, bytesText(r.MovedBytes))
				}
			})
		},
	}
}
