package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/cli/retention"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func pruneCommand() *command {
	keep := func(rule, periods string) cli.Flag {
		return textFlag("keep-"+rule, "keep the newest snapshot in each of the last `N` "+periods+" that have one")
	}
	return &command{
		name: "prune", args: "[VOLUME]", summary: "Delete the snapshots that no rule keeps",
		about: "Name a volume or give --all, and give at least one rule. The rules apply to each volume by itself. " +
			"Periods are in local time. A held snapshot is kept, and counts for the rules like any other. " +
			"A snapshot that a client has open stays, and the command fails after pruning the rest.\n\n" +
			"On a volume that has snapshots from an append-only sender, the rules go by the times of arrival, so that false snapshots cannot push real ones out: " +
			"a period keeps its first snapshot, and --keep-last keeps all that arrived on the last N days that had any, and on at least 2.",
		examples: []string{
			"dedupvol snapshot prune vm --keep-last 3 --keep-hourly 24 --keep-daily 7", "dedupvol snapshot prune vm --match 'auto-*' --keep-last 5 --dry-run",
			"dedupvol snapshot prune --all --volumes 'web*' --keep-daily 7",
		},
		flags: append(allVolumesFlags("prune the snapshots of every volume"),
			textFlag("keep-last", "keep the `N` newest snapshots"),
			keep("hourly", "hours"), keep("daily", "days"), keep("weekly", "weeks"), keep("monthly", "months"),
			textFlag("match", "consider only the snapshots whose name, after the @, fits `GLOB`; the others stay, and count for no rule"),
			switchFlag("dry-run", "show what would go and the space that it would free, and delete nothing"),
		),
		run: pruneSnapshots,
	}
}

// verdict is what prune decided about a snapshot.
type verdict struct {
	pool.SnapshotInfo
	Keep    bool     `json:"keep"`
	Reasons []string `json:"reasons"`
	Deleted bool     `json:"deleted"`
	// TotalFreedBytes is given by a dry run, the same in every verdict: what deleting
	// all that are not kept would free. What they share belongs to no one of them.
	TotalFreedBytes *int64 `json:"total_freed_bytes,omitempty"`
}

func pruneSnapshots(in *invocation) error {
	keep := func(rule string) int {
		n, _ := strconv.Atoi(in.flags.String("keep-" + rule))
		return n
	}
	policy := retention.Policy{Last: keep("last"), Hourly: keep("hourly"), Daily: keep("daily"), Weekly: keep("weekly"), Monthly: keep("monthly")}
	if policy == (retention.Policy{}) {
		return usagef("no rule keeps anything, so every snapshot would go: give one, such as --keep-last 5")
	}
	snapshots, err := matchingSnapshots(in)
	if err != nil {
		return err
	}
	verdicts := judge(policy, snapshots)
	var doomed []*verdict
	for i := range verdicts {
		if !verdicts[i].Keep {
			doomed = append(doomed, &verdicts[i])
		}
	}
	if in.flags.Bool("dry-run") {
		return reportDryRun(in, verdicts, doomed)
	}
	if len(doomed) > 0 {
		if err := in.confirm("Delete %d of the %s of %s (--dry-run lists them)?", len(doomed), count(len(snapshots), "snapshot"), prunedVolumes(in)); err != nil {
			return err
		}
		if err := checkKeptRemain(in, verdicts); err != nil {
			return err
		}
		err = deleteAll(in, doomed)
	}
	return errors.Join(err, emit(in, verdicts, func(w io.Writer, verdicts []verdict) { printVerdicts(w, verdicts, "not deleted") }))
}

// judge applies the rules to each volume's snapshots, which a listing has together and oldest first.
func judge(policy retention.Policy, snapshots []pool.SnapshotInfo) []verdict {
	verdicts := make([]verdict, 0, len(snapshots))
	for len(snapshots) > 0 {
		end := slices.IndexFunc(snapshots, func(s pool.SnapshotInfo) bool { return s.Volume != snapshots[0].Volume })
		if end < 0 {
			end = len(snapshots)
		}
		for i, reasons := range reasonsToKeep(policy, snapshots[:end]) {
			if snapshots[i].Held {
				reasons = append(reasons, "held")
			}
			verdicts = append(verdicts, verdict{SnapshotInfo: snapshots[i], Keep: len(reasons) > 0, Reasons: reasons})
		}
		snapshots = snapshots[end:]
	}
	return verdicts
}

// reasonsToKeep applies the rules to one volume's snapshots. If a sender that is not trusted to
// delete has made any, their number and their times must not decide which others go.
func reasonsToKeep(policy retention.Policy, snapshots []pool.SnapshotInfo) [][]string {
	var created []time.Time
	var received []retention.Received
	appendOnly := false
	for _, s := range snapshots {
		created, received = append(created, s.Created), append(received, retention.Received{Dated: s.Dated, Arrived: s.Arrived})
		appendOnly = appendOnly || s.AppendOnly
	}
	if appendOnly {
		return policy.AppendOnlyReasons(received, time.Local)
	}
	return policy.Reasons(created, time.Local)
}

// prunedVolumes names, for a message, the volumes that the command is about.
func prunedVolumes(in *invocation) string {
	if in.flags.IsSet("volumes") {
		return fmt.Sprintf("the volumes %q", in.flags.String("volumes"))
	}
	return cmp.Or(in.export(0).Volume, "the pool")
}

func matchingSnapshots(in *invocation) ([]pool.SnapshotInfo, error) {
	names := control.Glob(in.flags.String("match"))
	volumes, err := in.volumesGlob()
	switch {
	case err != nil:
		return nil, err
	case len(in.args) == 0 && !in.flags.Bool("all"):
		return nil, usagef("VOLUME is missing: name one, or give --all")
	case len(in.args) > 0 && in.flags.Bool("all"):
		return nil, usagef("--all takes no volume; choose volumes with --volumes GLOB")
	case !names.Valid():
		return nil, usagef("--match: %q is no pattern for the name after the @: write one such as 'auto-*'", names)
	}
	if volumes != "" {
		list, err := call(in, control.ListVolumes, control.None{})
		if err == nil {
			_, err = volumes.Select(list)
		}
		if err != nil {
			return nil, err
		}
	}
	all, err := call(in, control.ListSnapshots, in.export(0))
	matching := slices.DeleteFunc(all, func(s pool.SnapshotInfo) bool { return !volumes.Matches(s.Volume) || !names.Matches(s.Name) })
	if err == nil && len(matching) == 0 && names != "" {
		in.notef("no snapshot of %s matches %q", prunedVolumes(in), names)
	}
	return matching, err
}

func reportDryRun(in *invocation, verdicts []verdict, doomed []*verdict) (err error) {
	var exports control.Exports
	for _, v := range doomed {
		exports.List = append(exports.List, snapshotExport(v.SnapshotInfo))
	}
	var freed int64
	if len(doomed) > 0 {
		if freed, err = call(in, control.WouldFree, exports); err != nil {
			return err
		}
	}
	for i := range verdicts {
		verdicts[i].TotalFreedBytes = &freed
	}
	return emit(in, verdicts, func(w io.Writer, verdicts []verdict) {
		printVerdicts(w, verdicts, "would delete")
		fmt.Fprintf(w, "\ndeleting %s would free %s\n", count(len(doomed), "snapshot"), bytesText(freed))
	})
}

// checkKeptRemain refuses to go on if a snapshot that the rules keep was deleted
// while the question was open. The rules would now keep another in its place.
func checkKeptRemain(in *invocation, verdicts []verdict) error {
	if !in.asks() {
		return nil
	}
	names, err := call(in, control.ListNames, control.None{})
	for _, v := range verdicts {
		if err == nil && v.Keep && names[v.ID] == "" {
			err = fmt.Errorf("%s, which was to be kept, has been deleted since this command began, so nothing was pruned: run it again", snapshotExport(v.SnapshotInfo))
		}
	}
	return err
}

func deleteAll(in *invocation, doomed []*verdict) error {
	meant := make([]control.Identity, len(doomed))
	for i, v := range doomed {
		meant[i] = control.Identity{Export: snapshotExport(v.SnapshotInfo), ID: v.ID}
	}
	outcomes, err := in.client.DeleteSnapshots(in.ctx, meant)
	var failures []error
	for i, outcome := range outcomes {
		if doomed[i].Deleted = outcome == nil || errors.Is(outcome, pool.ErrNotFound); !doomed[i].Deleted {
			failures = append(failures, outcome)
		}
	}
	return errors.Join(append(failures, err)...)
}

// printVerdicts shows undone as the action for a snapshot that is neither kept nor deleted.
func printVerdicts(w io.Writer, verdicts []verdict, undone string) {
	row(w, "SNAPSHOT", "CREATED", "ACTION", "KEPT BY")
	for _, v := range verdicts {
		action := undone
		if v.Keep {
			action = "keep"
		} else if v.Deleted {
			action = "deleted"
		}
		row(w, snapshotExport(v.SnapshotInfo).String(), timeText(v.Created), action, cmp.Or(strings.Join(v.Reasons, ", "), "-"))
	}
}
