package main

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"dedupvol/internal/cli/units"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func undeleteCommand() *command {
	return &command{
		name: "undelete", args: "NAME|ID [NEW_NAME]", summary: "Bring back what a deletion, a rollback or a shrink took",
		about: "It needs `dedupvol pool set --keep-deleted`. A NAME means the latest loss of that volume or snapshot, and an ID from " +
			"`dedupvol volume list --deleted` an earlier one.\n\n" +
			"A deleted volume comes back with its snapshots and settings. After a rollback or a shrink the volume gets its earlier content and size back, " +
			"and what it holds now is kept in its turn; that is refused while a client has it open. With NEW_NAME the earlier content becomes a " +
			"volume of its own instead. A deleted snapshot comes back only in that way.",
		examples: []string{"dedupvol volume undelete vm", "dedupvol volume undelete vm@monday vm-monday"},
		run: func(in *invocation) error {
			request := control.Undeletion{Deleted: in.args[0], NewName: in.export(1).Volume}
			return perform(in, control.Undelete, request, reportVolume("undeleted"))
		},
	}
}

func purgeCommand() *command {
	return &command{
		name: "purge", args: "NAME|ID", summary: "Give up what is kept of a deletion, before its time is up",
		about:    "NAME and ID are as for `dedupvol volume undelete`. A full pool does this by itself, oldest first.",
		examples: []string{"dedupvol volume purge vm"},
		run:      purgeDeleted,
	}
}

func purgeDeleted(in *invocation) error {
	all, err := call(in, control.ListDeleted, control.None{})
	if err != nil {
		return err
	}
	// Name it by its ID, so that the answer cannot apply to a later deletion.
	meant, found := latestLoss(all, in.args[0])
	if !found {
		meant.ID = in.args[0]
	} else if err := in.confirm("Give up what the %s of %s took at %s, for good?", meant.Cause, meant.Name, timeText(meant.Deleted)); err != nil {
		return err
	}
	if _, err := call(in, control.Purge, control.Undeletion{Deleted: meant.ID}); err != nil {
		return err
	}
	return emit(in, meant, func(w io.Writer, d pool.DeletedInfo) { fmt.Fprintln(w, "purged", d.ID) })
}

func latestLoss(all []pool.DeletedInfo, nameOrID string) (pool.DeletedInfo, bool) {
	for _, d := range slices.Backward(all) {
		if d.Name == nameOrID || d.ID == nameOrID {
			return d, true
		}
	}
	return pool.DeletedInfo{}, false
}

func printDeletions(w io.Writer, all []pool.DeletedInfo) {
	row(w, "ID", "NAME", "TAKEN BY", "SIZE", "REFERENCED", "SNAPSHOTS", "DELETED", "KEPT UNTIL")
	for _, d := range all {
		row(w, d.ID, d.Name, string(d.Cause), bytesText(d.SizeBytes), bytesText(d.ReferencedBytes), strconv.Itoa(d.Snapshots), timeText(d.Deleted), timeText(d.Expires))
	}
}

// noteUndo says how to undo what has just been done to a volume or snapshot, if the pool has kept that.
func (in *invocation) noteUndo(e control.Export) {
	if in.flags.Bool("quiet") {
		return
	}
	all, _ := call(in, control.ListDeleted, control.None{}) // the change is made, so nothing may fail the command now
	if d, found := latestLoss(all, e.String()); found {
		newName := ""
		if e.Snapshot != "" {
			newName = " NEW_NAME"
		}
		in.notef("`dedupvol volume undelete %s%s` brings it back until %s, unless writers need the space", e, newName, timeText(d.Expires))
	}
}

// measureShrink returns what reports, after a shrink, how much data that has dropped.
func measureShrink(in *invocation, before control.DiskInfo, request control.VolumeSize) (report func()) {
	dropped := "all data"
	// Neither a damaged map nor a server of an earlier release may keep the volume from being shrunk.
	if bytes, err := call(in, control.DataBeyond, request); err == nil && bytes == 0 {
		dropped = "no data"
	} else if err == nil {
		dropped = bytesText(bytes) + " of data"
	}
	return func() {
		in.notef("shrinking %s from %s to %s dropped %s past its new end", before.Volume, bytesText(before.SizeBytes), bytesText(request.SizeBytes), dropped)
		in.noteUndo(before.Export)
	}
}

// confirmKeepingLess asks before a shorter time makes some deletions final. seconds may be nil.
func confirmKeepingLess(in *invocation, seconds *int64) error {
	if seconds == nil || !in.asks() {
		return nil
	}
	all, err := call(in, control.ListDeleted, control.None{})
	final := slices.DeleteFunc(all, func(d pool.DeletedInfo) bool { return time.Since(d.Deleted) < time.Duration(*seconds)*time.Second })
	if err != nil || len(final) == 0 {
		return err
	}
	return in.confirm("Give up %s that can still be undone?", count(len(final), "deletion"))
}

func keepingText(s pool.Status) string {
	if s.KeepDeletedSeconds == 0 {
		return "off"
	}
	return units.FormatDuration(time.Duration(s.KeepDeletedSeconds) * time.Second)
}

func printKeeping(w io.Writer, s pool.Status) {
	if s.KeepDeletedSeconds == 0 {
		return
	}
	text := "kept for " + keepingText(s)
	if s.Deleted > 0 {
		text += fmt.Sprintf("; %d can be undone, with %s of data", s.Deleted, bytesText(s.DeletedBytes))
	}
	row(w, "Deletions", text)
}
