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

// rule keeps a snapshot in each of count periods. period names the one that a time lies in.
type rule struct {
	name   string
	count  int
	period func(time.Time) string
}

func layout(layout string) func(time.Time) string {
	return func(t time.Time) string { return t.Format(layout) }
}

func (p Policy) rules() []rule {
	return []rule{
		{"hourly", p.Hourly, layout("2006-01-02 15 -0700")},
		{"daily", p.Daily, layout(time.DateOnly)},
		{"weekly", p.Weekly, func(t time.Time) string { return fmt.Sprint(t.ISOWeek()) }},
		{"monthly", p.Monthly, layout("2006-01")},
	}
}

// Reasons takes creation times in the order of creation and returns, for each,
// the rules that keep it. One with no reason may go. Periods are those of zone.
func (p Policy) Reasons(created []time.Time, zone *time.Location) [][]string {
	reasons := make([][]string, len(created))
	for i := range reasons {
		reasons[i] = []string{}
		if len(created)-i <= p.Last {
			reasons[i] = append(reasons[i], "last")
		}
	}
	for _, rule := range p.rules() {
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

// recentDays is the least that an append-only replica keeps whole. With one, a flood just
// after midnight would push out the last real snapshot.
const recentDays = 2

// Received holds the times of a snapshot whose sender is not trusted.
type Received struct {
	// Dated does not fall from one snapshot to the next, and is not after Arrived.
	Dated time.Time
	// Arrived is by the receiver's clock.
	Arrived time.Time
}

// AppendOnlyReasons is Reasons for a sender that may add any number of false snapshots.
// Those can take the place of earlier ones only as fast as the receiver's clock runs:
//
//   - A period keeps its first snapshot, which no later one can replace.
//   - A rule counts the periods in which snapshots arrived, whatever their dates.
//   - Last counts days of arrival too, and keeps all that came on them.
func (p Policy) AppendOnlyReasons(snapshots []Received, zone *time.Location) [][]string {
	reasons := make([][]string, len(snapshots))
	for i := range reasons {
		reasons[i] = []string{}
	}
	recent := rule{"recent", max(p.Last, recentDays), layout(time.DateOnly)}
	for i := recent.reach(snapshots, zone); i < len(snapshots); i++ {
		reasons[i] = append(reasons[i], recent.name)
	}
	for _, rule := range p.rules() {
		seen := map[string]bool{}
		for i := rule.reach(snapshots, zone); i < len(snapshots); i++ {
			if period := rule.period(snapshots[i].Dated.In(zone)); !seen[period] {
				seen[period] = true
				reasons[i] = append(reasons[i], rule.name)
			}
		}
	}
	return reasons
}

// reach returns the index of the oldest snapshot in the rule's latest periods of arrival.
func (r rule) reach(snapshots []Received, zone *time.Location) int {
	seen := map[string]bool{}
	for i, s := range slices.Backward(snapshots) {
		if seen[r.period(s.Arrived.In(zone))] = true; len(seen) > r.count {
			return i + 1
		}
	}
	return 0
}
