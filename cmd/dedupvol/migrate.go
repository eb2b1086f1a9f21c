package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func migrateCommand() *command {
	return &command{
		name: "migrate", summary: "Move all data and metadata off devices, while clients carry on",
		about: "A migration that cannot fit is refused at the start. Interrupting this command does not cancel it, and after a crash it " +
			"resumes with the server. What was drained takes no new data until `dedupvol device reopen`. " +
			"A block that cannot be read does not stop the rest: the command lists its owners and exits with status 3.",
		examples: []string{"dedupvol migrate --from dev1", "dedupvol migrate --from dev1 dev2 --to dev3 --rate 50M --detach", "dedupvol migrate --from dev1 --range 10G:20G"},
		flags: []cli.Flag{
			listFlag("from", "drain each `DEVICE`"),
			textFlag("range", "drain only the bytes `START:END` of the one --from device; either end may be left out"),
			listFlag("to", "move only to each `DEVICE` (default: all others that are open)"),
			textFlag("rate", "move at most `SIZE` a second (default: adapt to the clients' load)"),
			switchFlag("dry-run", "show how much would move and whether it fits"),
			switchFlag("detach", "start the migration and return"),
		},
		required: []string{"from"},
		run:      migrate,
		children: []*command{{
			name: "status", summary: "Show the present or last migration",
			examples: []string{"dedupvol migrate status"},
			run: func(in *invocation) error {
				return perform(in, control.MigrationStatus, control.None{}, printMigration)
			},
		}, {
			name: "cancel", summary: "Stop the migration",
			about:    "What has moved stays where it is, and what the migration had closed takes data again.",
			examples: []string{"dedupvol migrate cancel"},
			run: func(in *invocation) error {
				return perform(in, control.CancelMigration, control.None{}, printMigration)
			},
		}},
	}
}

func migrate(in *invocation) error {
	devices := func(flag string) []string {
		return slices.Compact(slices.Sorted(slices.Values(in.flags.StringSlice(flag))))
	}
	m := control.Migration{From: devices("from"), To: devices("to"), RateBytes: in.size("rate")}
	if in.flags.IsSet("range") {
		if len(m.From) > 1 {
			return usagef("--range needs exactly one --from device")
		}
		m.Range = new(in.byteRange())
	}
	if in.flags.Bool("dry-run") {
		return perform(in, control.PlanMigration, m, printMigration)
	}
	status, err := call(in, control.StartMigration, m)
	if err != nil {
		return err
	}
	if in.flags.Bool("detach") {
		return emit(in, status, printMigration)
	}
	status, err = call(in, control.WaitMigration, control.None{})
	if err == nil && status.State != "done" {
		err = fmt.Errorf("the migration is %s: the same command takes it up again", status.State)
	}
	if err != nil {
		return failedMigration(in, status, err)
	}
	in.warnIfUnderprotected()
	return emit(in, status, printMigration)
}

// failedMigration says what became of a migration whose command ends with err.
func failedMigration(in *invocation, status pool.MigrationStatus, err error) error {
	if in.ctx.Err() != nil {
		in.notef("a migration that has begun is not cancelled by this: see `dedupvol migrate status` and `dedupvol migrate cancel`")
	}
	if len(status.Damage) == 0 {
		return err
	}
	return errors.Join(err, emit(in, status, printMigration))
}

func printMigration(w io.Writer, s pool.MigrationStatus) {
	state := s.State
	switch state {
	case "none":
		fmt.Fprintln(w, "no migration")
		return
	case "paused":
		state += " until `dedupvol serve` runs, or the same `dedupvol migrate` without --detach"
	}
	row(w, "State", state)
	row(w, "From", strings.Join(s.From, ", "))
	if len(s.To) > 0 {
		row(w, "To", strings.Join(s.To, ", "))
	}
	if s.State == "planned" {
		row(w, "To move", bytesText(s.TotalBytes))
		row(w, "Room", bytesText(s.RoomBytes))
	} else {
		row(w, "Moved", bytesText(s.MovedBytes)+" of "+bytesText(s.TotalBytes))
	}
	if s.Error != "" {
		row(w, "Error", s.Error)
	}
	printDamage(w, s.Damage)
}
