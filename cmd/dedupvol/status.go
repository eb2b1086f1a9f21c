package main

import (
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

func statusCommand() *command {
	return &command{
		name: "status", summary: "Show space, savings, devices, clients, running jobs and warnings",
		about: "Data, Sharing and Deduplication count bytes before compression; Space, Metadata and the devices count them as stored. " +
			"Sharing is what snapshots and clones have in common with their origins. Deduplication is what equal content that was written twice saves.\n\n" +
			"Space that overwrites and deletions free is counted in the background. The figures are exact after `dedupvol gc`.",
		examples: []string{"dedupvol status", "dedupvol status --json | jq .free_bytes", "dedupvol status --check"},
		flags:    []cli.Flag{switchFlag("check", "exit with status 1 if there is a warning, for monitoring")},
		run:      showStatus,
	}
}

// poolStatus is the result of the status command.
type poolStatus struct {
	control.StatusReport
	Serving bool   `json:"serving"`
	URI     string `json:"uri"`
}

func showStatus(in *invocation) error {
	report, err := call(in, control.Status, control.None{})
	if err != nil {
		return err
	}
	server, err := call(in, control.Locate, control.None{})
	if err != nil {
		return err
	}
	status := poolStatus{report, server.Socket != "", server.URI}
	if status.Serving && status.URI == "" { // a server of an older version
		status.URI = hostpath.SocketURI(server.Socket, "", server.TLS)
	}
	status.Warnings = append(status.Warnings, deviceWarnings(in.host().List(string(in.client.Dir)), status.Serving)...)
	err = emit(in, status, func(w io.Writer, s poolStatus) { printStatus(w, string(in.client.Dir), s) })
	if err == nil && in.flags.Bool("check") && len(status.Warnings) > 0 {
		return fmt.Errorf("the pool has %s: %s", count(len(status.Warnings), "warning"), strings.Join(status.Warnings, "; "))
	}
	return err
}

func printStatus(w io.Writer, dir string, s poolStatus) {
	access := ""
	if s.ReadOnly {
		access = ", READ-ONLY"
	}
	fmt.Fprintf(w, "Pool\t%s (%s, %s%s)\n", pathText(dir), count(s.Volumes, "volume"), count(s.Snapshots, "snapshot"), access)
	if s.Serving {
		row(w, "Server", "running at "+s.URI)
	} else {
		row(w, "Server", "not running")
	}
	space := fmt.Sprintf("%s  %s free of %s", fillBar(s.CapacityBytes-s.FreeBytes, s.CapacityBytes), bytesText(s.FreeBytes), bytesText(s.CapacityBytes))
	if s.WritableBytes > s.FreeBytes {
		space += " after a rebuild; until then writers can take " + bytesText(s.WritableBytes)
	}
	row(w, "Space", space)
	data := bytesText(s.LogicalBytes) + " in volumes"
	if s.Snapshots > 0 {
		data += ", " + bytesText(s.ReferencedBytes) + " with their snapshots"
	}
	row(w, "Data", data)
	written := s.UniqueBytes + s.DeduplicatedBytes
	if s.ReferencedBytes > written && s.Exact { // if the figures are not exact, uncounted duplicates would look like sharing
		row(w, "Sharing", "snapshots and clones share "+bytesText(s.ReferencedBytes-written)+" with their origins")
	}
	row(w, "Deduplication", saving(written, s.UniqueBytes)+", leaving "+bytesText(s.UniqueBytes)+" unique")
	if s.IndexCapped {
		row(w, "Index", "the cap of "+bytesText(s.IndexMemoryBytes)+" applies, so some duplicates are missed; finding all takes "+bytesText(s.IndexNeededBytes))
	}
	row(w, "Compression", saving(s.UniqueBytes, s.StoredBytes)+", leaving "+bytesText(s.StoredBytes)+" stored ("+s.Compression+")")
	if !s.AutoRecompress {
		row(w, "Recompression", "only when asked for")
	} else if s.RecompressedBytes > 0 {
		row(w, "Recompression", "done for "+bytesText(s.RecompressedBytes)+" of what is stored")
	}
	if s.Copies > 1 {
		row(w, "Copies", fmt.Sprintf("%d; Space and Metadata count one, the devices all", s.Copies))
	}
	row(w, "Metadata", bytesText(s.MetadataBytes))
	printClasses(w, s.Classes)
	printQuotas(w, s.Status)
	printKeeping(w, s.Status)
	if s.Encrypted {
		row(w, "Encryption", "AES-256-GCM, with "+count(s.KeySlots, "key"))
	}
	if s.AccessRestricted {
		row(w, "Access", accessSummary(true, s.AccessRules))
	}
	if !s.Multihost {
		row(w, "Multihost", "off: idle devices may sleep, and only this host is kept out meanwhile")
	}
	if !s.AutoDefrag {
		row(w, "Defragmentation", "only when asked for")
	}
	if s.VerifyDuplicates {
		row(w, "Duplicates", "are verified before they are shared")
	}
	if last := s.LastScrub; last != nil {
		outcome := timeText(last.Ended) + ": " + scrubOutcome(last.MendedCopies, last.HealedBlocks, last.BadBlocks)
		for _, d := range last.Devices {
			if errors := d.ReadErrors + d.ChecksumErrors; errors > 0 {
				outcome += "; " + count(int64(errors), "error") + " on " + d.Name
			}
		}
		row(w, "Last scrub", outcome)
	}
	fmt.Fprintln(w)
	printDevices(w, s.Devices)
	printClients(w, s.Clients)
	printRestrictedVolumes(w, s.RestrictedVolumes)
	printReplications(w, s.Replication)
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

func printClients(w io.Writer, clients []control.ClientInfo) {
	if len(clients) > 0 {
		row(w, "\nEXPORT", "CLIENT", "CONNECTIONS", "WRITES", "SINCE")
	}
	for _, c := range clients {
		row(w, c.Export, c.Client, strconv.Itoa(c.Connections), yesOrNo(c.Writes), timeText(c.Since))
	}
}

func yesOrNo(yes bool) string {
	if yes {
		return "yes"
	}
	return "no"
}

func saving(beforeBytes, afterBytes int64) string {
	if afterBytes <= 0 || beforeBytes <= afterBytes {
		return "saves nothing"
	}
	return fmt.Sprintf("saves %s (%.2fx)", bytesText(beforeBytes-afterBytes), float64(beforeBytes)/float64(afterBytes))
}

func printReplications(w io.Writer, replications []pooldir.Replication) {
	if len(replications) > 0 {
		row(w, "\nREPLICATION", "LAST SUCCESS", "LAST ERROR")
	}
	for _, r := range replications {
		success, failure := "never", "-"
		if r.LastSuccess != nil {
			success = timeText(*r.LastSuccess)
		}
		if r.LastErrorTime != nil {
			failure = timeText(*r.LastErrorTime) + ": " + strings.Join(strings.Fields(r.LastError), " ")
		}
		row(w, r.Direction+" "+pathText(r.Place), success, failure)
	}
}
