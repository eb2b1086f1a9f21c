package main

import (
	"fmt"
	"io"
	"strings"
	"unicode"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
)

// leastPlausibleBytes is the least size that is taken without a unit where a slip would do harm.
const leastPlausibleBytes = 1 << 20

func quotaFlag() cli.Flag {
	return textFlag("quota", "the most that the volume and its snapshots may hold, before deduplication and compression, as `SIZE|none`")
}

// quota returns nil if the flag was left out, and 0 for "none". It stops "--quota 40", meant as 40G.
func (in *invocation) quota() (*int64, error) {
	quota := in.optionalLimit("quota")
	if text := strings.TrimSpace(in.flags.String("quota")); quota != nil && *quota < leastPlausibleBytes && !strings.ContainsFunc(text, unicode.IsLetter) {
		return nil, usagef("--quota %s has no unit, so it means bytes: write a unit, as in %[1]sG", text)
	}
	return quota, nil
}

// warnIfOverQuota follows a command that has set a quota.
func (in *invocation) warnIfOverQuota(v pool.VolumeInfo) {
	if v.QuotaBytes > 0 && v.ChargedBytes >= v.QuotaBytes {
		in.notef("warning: %s is charged %s already, so it takes no new data until it is trimmed or some of its snapshots are deleted", v.Name, bytesText(v.ChargedBytes))
	}
}

// lagMark stands before a figure that may be out of date.
const lagMark = "~"

func figureText(bytes int64, current bool) string { return marked(bytesText(bytes), current) }

func marked(figure string, current bool) string {
	if current {
		return figure
	}
	return lagMark + figure
}

// explainLag follows a table that has marked figures.
func (in *invocation) explainLag() {
	if !in.flags.Bool("quiet") {
		in.notef("a figure after %s is from an earlier count; a server is making a new one, and `dedupvol gc` does so at once", lagMark)
	}
}

func quotaText(bytes int64) string {
	if bytes == 0 {
		return "-"
	}
	return bytesText(bytes)
}

// printQuotas shows whether the pool can keep what its quotas promise.
func printQuotas(w io.Writer, s pool.Status) {
	if s.QuotaBytes == 0 {
		if s.OrphanedBytes > 0 {
			row(w, "Orphaned", figureText(s.OrphanedBytes, s.ChargesCurrent)+" that only clones still see")
		}
		return
	}
	sum := bytesText(s.QuotaBytes) + " of quotas + " + figureText(s.OrphanedBytes, s.ChargesCurrent || s.OrphanedBytes == 0) + " orphaned"
	if rest := s.PromisedBytes - s.QuotaBytes - s.OrphanedBytes; rest > 0 {
		sum += " + " + bytesText(rest) + " outside them"
	}
	verdict := "which fits"
	switch {
	case s.VolumesWithoutQuota > 0:
		verdict = "but " + count(s.VolumesWithoutQuota, "volume") + " without a quota can fill the pool"
	case !s.QuotasFit:
		verdict = "so the pool can fill up before the quotas do"
	}
	row(w, "Quotas", fmt.Sprintf("%s = %s of %s, %s", sum, bytesText(s.PromisedBytes), bytesText(s.PromisableBytes), verdict))
}
