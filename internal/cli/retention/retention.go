// Package retention decides which snapshots to keep.
package retention

import (
	"fmt"
	"slices"
	"time"
)

// Policy keeps the Last snapshots, and the newest one in each of the latest so
// many hours, days, ISO weeks and months that have a snapshot. Periods without
// one do not count, so a stopped schedule never ages every snapshot out.
type Policy struct {
	Last, Hourly, Daily, Weekly, Monthly int
}

// Reasons takes creation times in the order of creation and returns, for each,
// the rules that keep it. One with no reason may go. Periods are those of zone.
func (p Policy) Reasons(created []time.Time, zone *time.Location) [][]string {
	layout := func(layout string) func(time.Time) string {
		return func(t time.Time) string { return t.Format(layout) }
	}
	rules := []struct {
		name   string
		count  int
		period func(time.Time) string
	}{
		{"hourly", p.Hourly, layout("2006-01-02 15 -0700")},
		{"daily", p.Daily, layout(time.DateOnly)},
		{"weekly", p.Weekly, func(t time.Time) string { return fmt.Sprint(t.ISOWeek()) }},
		{"monthly", p.Monthly, layout("2006-01")},
	}
	reasons := make([][]string, len(created))
	for i := range reasons {
		reasons[i] = []string{}
		if len(created)-i <= p.Last {
			reasons[i] = append(reasons[i], "last")
		}
	}
	for _, rule := range rules {
		seen := map[string]bool{}
		for i, t := range slices.Backward(created) {
			if period := rule.period(t.In(zone)); len(seen) < rule.count && !seen[period] {
				seen[period] = true
				reasons[i] = append(reasons[i], rule.name)
			}
		}
	}
	return reasons
}
