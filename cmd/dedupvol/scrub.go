package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func scrubCommand() *command {
	return &command{
		name: "scrub", summary: "Verify every live block against its BLAKE3 hash",
		about: "Clients carry on meanwhile. It reads every copy, and mends a bad one from a good one. It lists each volume, snapshot and offset that a bad block hurts, and then exits with " +
			"status 3. Writing the same content again, anywhere in the pool, heals every owner.",
		examples: []string{"dedupvol scrub --rate 100M"},
		flags:    []cli.Flag{textFlag("rate", "read at most `SIZE` a second")},
		run:      scrub,
	}
}

func scrub(in *invocation) error {
	report, err := call(in, control.Scrub, control.ScrubOptions{RateBytes: in.size("rate")})
	if err == nil {
		err = emit(in, report, printScrub)
	}
	if err == nil && len(report.ChangedDevices) > 0 {
		return damageError(strings.Join(report.ChangedDevices, "\n"))
	}
	if err == nil && report.BadBlocks > 0 {
		return damageError("found " + count(report.BadBlocks, "damaged block") +
			": write the same content anywhere in the pool, as `dedupvol volume import` of a backup does, to heal every owner")
	}
	return err
}

// scrubOutcome sums a scrub up. Whatever was wrong is counted, mended or not.
func scrubOutcome(mendedCopies, healedBlocks, badBlocks int64) string {
	if mendedCopies+healedBlocks == 0 {
		return fmt.Sprintf("%d bad, 0 healed", badBlocks)
	}
	return fmt.Sprintf("%d bad, of which %d mended from other copies, %d healed and %d left", mendedCopies+healedBlocks+badBlocks, mendedCopies, healedBlocks, badBlocks)
}

func printScrub(w io.Writer, r pool.ScrubReport) {
	fmt.Fprintf(w, "verified %s (%s): %s\n", count(r.Blocks, "block"), bytesText(r.StoredBytes), scrubOutcome(r.MendedCopies, r.HealedBlocks, r.BadBlocks))
	for _, d := range r.Devices {
		if d.ReadErrors+d.ChecksumErrors+d.MendedCopies > 0 {
			fmt.Fprintf(w, "%s: %d read and %d checksum error(s), %d mended\n", d.Name, d.ReadErrors, d.ChecksumErrors, d.MendedCopies)
		}
	}
	printDamage(w, r.Damage)
	if r.DamageCut {
		fmt.Fprintln(w, "... and more; `dedupvol owners` lists every owner of a range")
	}
}
