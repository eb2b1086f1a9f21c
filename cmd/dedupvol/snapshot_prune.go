package main

import (
	"cmp"
	"errors"
	"io"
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
		name: "prune", args: "VOLUME", summary: "Delete the snapshots that no rule keeps",
		about: "Give at least one rule. Periods are in local time. " +
			"A snapshot that a client has open stays, and the command fails after pruning the rest.",
		examples: []string{"dedupvol snapshot prune vm --keep-last 3 --keep-hourly 24 --keep-daily 7"},
		flags: []cli.Flag{
			textFlag("keep-last", "keep the `N` newest snapshots"),
			keep("hourly", "hours"), keep("daily", "days"), keep("weekly", "weeks"), keep("monthly", "months"),
			switchFlag("dry-run", "show what would go, and delete nothing"),
		},
		run: pruneSnapshots,
	}
}

// verdict is what prune decided about a snapshot.
type verdict struct {
	pool.SnapshotInfo
	Keep    bool     `json:"keep"`
	Reasons []string `json:"reasons"`
	Deleted bool     `json:"deleted"`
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
	snapshots, err := call(in, control.ListSnapshots, in.export(0))
	if err != nil {
		return err
	}
	created := make([]time.Time, len(snapshots))
	for i, s := range snapshots {
		created[i] = s.Created
	}
	verdicts := make([]verdict, len(snapshots))
	var doomed []*verdict
	for i, reasons := range policy.Reasons(created, time.Local) {
		verdicts[i] = verdict{SnapshotInfo: snapshots[i], Keep: len(reasons) > 0, Reasons: reasons}
		if len(reasons) == 0 {
			doomed = append(doomed, &verdicts[i])
		}
	}
	if len(doomed) > 0 && !in.flags.Bool("dry-run") {
		if err := in.confirm("Delete %d of the %s of %s (--dry-run lists them)?", len(doomed), count(len(snapshots), "snapshot"), in.args[0]); err != nil {
			return err
		}
		err = deleteAll(in, doomed)
	}
	return errors.Join(err, emit(in, verdicts, printVerdicts))
}

func deleteAll(in *invocation, doomed []*verdict) (failures error) {
	for _, v := range doomed {
		_, err := call(in, control.DeleteSnapshot, snapshotExport(v.SnapshotInfo))
		if v.Deleted = err == nil || errors.Is(err, pool.ErrNotFound); v.Deleted {
			continue
		}
		if failures = errors.Join(failures, err); !errors.Is(err, pool.ErrBusy) {
			break
		}
	}
	return failures
}

func printVerdicts(w io.Writer, verdicts []verdict) {
	row(w, "SNAPSHOT", "CREATED", "ACTION", "KEPT BY")
	for _, v := range verdicts {
		action := "would delete"
		if v.Keep {
			action = "keep"
		} else if v.Deleted {
			action = "deleted"
		}
		row(w, snapshotExport(v.SnapshotInfo).String(), timeText(v.Created), action, cmp.Or(strings.Join(v.Reasons, ", "), "-"))
	}
}
