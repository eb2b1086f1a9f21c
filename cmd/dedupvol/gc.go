package main

import (
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func gcCommand() *command {
	return &command{
		name: "gc", summary: "Reclaim all the space that can be, and make the figures exact",
		about: "A server reclaims space by itself as it needs it. This does it now, and gives the space back to the host.\n\n" +
			"--recompress first packs the live blocks again with zstd. It resumes if it is cut short, and a second run moves nothing.",
		flags:    []cli.Flag{switchFlag("recompress", "shrink stored blocks with zstd")},
		examples: []string{"dedupvol gc", "dedupvol gc --recompress"},
		run: func(in *invocation) error {
			return perform(in, control.GC, control.GCOptions{Recompress: in.flags.Bool("recompress")}, func(w io.Writer, r pool.GCReport) {
				fmt.Fprintf(w, "freed %s, after moving %s\n", bytesText(r.FreedBytes), bytesText(r.MovedBytes))
			})
		},
	}
}
