package main

import (
	"fmt"
	"io"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func statusCommand() *command {
	return &command{
		name: "status", summary: "Show space, savings, devices, running jobs and warnings",
		about:    "Space that overwrites and deletions free is counted in the background. The figures are exact after `dedupvol gc`.",
		examples: []string{"dedupvol status", "dedupvol status --json | jq .free_bytes"},
		run: func(in *invocation) error {
			return perform(in, control.Status, control.None{}, func(w io.Writer, s pool.Status) {
				printStatus(w, string(in.client.Dir), s)
			})
		},
	}
}

func printStatus(w io.Writer, dir string, s pool.Status) {
	access := ""
	if s.ReadOnly {
		access = ", READ-ONLY"
	}
	fmt.Fprintf(w, "Pool\t%s (%s, %s%s)\n", pathText(dir), count(s.Volumes, "volume"), count(s.Snapshots, "snapshot"), access)
	fmt.Fprintf(w, "Space\t%s  %s free of %s\n",
		fillBar(s.CapacityBytes-s.FreeBytes, s.CapacityBytes), bytesText(s.FreeBytes), bytesText(s.CapacityBytes))
	data := bytesText(s.LogicalBytes) + " in volumes"
	if s.Snapshots > 0 {
		data += ", " + bytesText(s.ReferencedBytes) + " with their snapshots"
	}
	row(w, "Data", data)
	row(w, "Deduplication", saving(s.ReferencedBytes, s.UniqueBytes)+", leaving "+bytesText(s.UniqueBytes)+" unique")
	row(w, "Compression", saving(s.UniqueBytes, s.StoredBytes)+", leaving "+bytesText(s.StoredBytes)+" stored ("+s.Compression+")")
	row(w, "Metadata", bytesText(s.MetadataBytes))
	fmt.Fprintln(w)
	printDevices(w, s.Devices)
	if len(s.Jobs) > 0 {
		row(w, "\nJOB", "PROGRESS", "DONE", "TOTAL")
	}
	for _, job := range s.Jobs {
		row(w, job.Kind, fillBar(job.DoneBytes, job.TotalBytes), bytesText(job.DoneBytes), bytesText(job.TotalBytes))
	}
	if len(s.Warnings) > 0 || !s.Exact {
		fmt.Fprintln(w)
	}
	for _, warning := range s.Warnings {
		fmt.Fprintln(w, "Warning:", warning)
	}
	if !s.Exact {
		fmt.Fprintln(w, "Some freed space is not counted yet; `dedupvol gc` makes the figures exact.")
	}
}

func saving(beforeBytes, afterBytes int64) string {
	if afterBytes <= 0 || beforeBytes <= afterBytes {
		return "saves nothing"
	}
	return fmt.Sprintf("saves %s (%.2fx)", bytesText(beforeBytes-afterBytes), float64(beforeBytes)/float64(afterBytes))
}
