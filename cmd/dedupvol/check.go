package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func checkCommand() *command {
	return &command{
		name: "check", summary: "Verify the metadata",
		about: "It compares the block map, the back references and the allocator, while clients carry on. " +
			"The exit status is 3 if damage is left. For the data itself, see `dedupvol scrub`.",
		examples: []string{"dedupvol check", "dedupvol check --repair"},
		flags:    []cli.Flag{switchFlag("repair", "rebuild what is damaged from what is whole"), acceptLossFlag()},
		run:      checkPool,
	}
}

func acceptLossFlag() cli.Flag {
	return switchFlag("accept-loss", "if the journal is damaged, open the pool without the writes from the damage on")
}

// acceptLoss acts on acceptLossFlag.
func (in *invocation) acceptLoss() error {
	if in.client.Options.AcceptJournalLoss = in.flags.Bool("accept-loss"); !in.client.Options.AcceptJournalLoss {
		return nil
	}
	return in.confirm("If the journal is damaged, give up for good the writes from the damage on?")
}

func checkPool(in *invocation) error {
	repair := in.flags.Bool("repair")
	if in.flags.Bool("accept-loss") && !repair {
		return usagef("--accept-loss goes with --repair")
	}
	if err := in.acceptLoss(); err != nil {
		return err
	}
	report, err := call(in, control.Check, control.CheckOptions{Repair: repair})
	if err == nil {
		err = emit(in, report, printCheck)
	}
	changed := slices.IndexFunc(report.Findings, func(f pool.Finding) bool { return f.Kind == pool.DeviceChanged })
	switch {
	case err != nil || !report.Damaged():
		return err
	case changed >= 0:
		return damageError(report.Findings[changed].Detail + "; " + report.Findings[changed].Remedy)
	case repair:
		return damageError("some damage could not be repaired: each finding says what is left to do")
	}
	return damageError("the metadata is damaged: run `dedupvol check --repair`")
}

func printCheck(w io.Writer, r pool.CheckReport) {
	fmt.Fprintf(w, "checked %s: %s used, %s free, %s waiting to be freed\n",
		count(r.References, "reference"), bytesText(r.UsedBytes), bytesText(r.FreeBytes), bytesText(r.WaitingBytes))
	for _, f := range r.Findings {
		grade := "harmless"
		if f.Repaired {
			grade = "repaired"
		} else if f.Damage {
			grade = "DAMAGE"
		}
		row(w, grade, string(f.Kind)+": "+f.Detail)
		if f.Remedy != "" && !f.Repaired {
			row(w, "", "remedy: "+f.Remedy)
		}
	}
	if !r.Damaged() {
		fmt.Fprintln(w, "the metadata is sound")
	}
}
