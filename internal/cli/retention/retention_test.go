package retention

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestReasons(t *testing.T) {
	var created []time.Time
	for _, text := range []string{"2025-12-28 09:00", "2025-12-31 09:00", "2026-01-01 23:10", "2026-01-02 08:10", "2026-01-02 09:10", "2026-01-02 09:50"} {
		at, err := time.Parse("2006-01-02 15:04", text)
		if err != nil {
			t.Fatal(err)
		}
		created = append(created, at)
	}
	for _, test := range []struct {
		policy Policy
		zone   *time.Location
		want   string
	}{
		{Policy{Last: 2}, time.UTC, "||||last|last"},
		{Policy{Hourly: 2}, time.UTC, "|||hourly||hourly"},
		{Policy{Daily: 3}, time.UTC, "|daily|daily|||daily"},
		{Policy{Daily: 3}, time.FixedZone("east", 2*3600), "daily|daily||||daily"},
		{Policy{Weekly: 9}, time.UTC, "weekly|||||weekly"},
		{Policy{Last: 1, Monthly: 2}, time.UTC, "|monthly||||last,monthly"},
	} {
		var got []string
		for _, reasons := range test.policy.Reasons(created, test.zone) {
			got = append(got, strings.Join(reasons, ","))
		}
		if got := strings.Join(got, "|"); got != test.want {
			t.Errorf("%+v in %v keeps %q; want %q", test.policy, test.zone, got, test.want)
		}
	}
}

// hourly returns snapshots that arrived at once, one an hour for so many days.
func hourly(days int) (snapshots []Received) {
	for hour := range 24 * days {
		at := time.Date(2026, 1, 1, hour, 0, 0, 0, time.UTC)
		snapshots = append(snapshots, Received{at, at})
	}
	return snapshots
}

func TestAppendOnlyReplicasAreThinned(t *testing.T) {
	var kept []int
	for i, reasons := range (Policy{Daily: 4}).AppendOnlyReasons(hourly(10), time.UTC) {
		if len(reasons) > 0 {
			kept = append(kept, i)
		}
	}
	if len(kept) != 2+48 || !slices.Equal(kept[:4], []int{6 * 24, 7 * 24, 8 * 24, 8*24 + 1}) {
		t.Errorf("kept the hours %v; want the first of two days, and all of the last two", kept)
	}
}

// A flood, however it is dated, costs no real snapshot that one more honest snapshot would leave.
func TestAFloodPushesNothingOut(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		policy := Policy{random.IntN(4), random.IntN(4), random.IntN(4), random.IntN(4), random.IntN(4)}
		genuine := slices.Clip(hourly(60)[:1+random.IntN(60*24)])
		last := genuine[len(genuine)-1].Dated
		gap := time.Duration(random.Int64N(int64(time.Second) << random.IntN(26)))
		now := last.Add(gap)
		flooded := genuine
		for i := range 500 {
			flooded = append(flooded, Received{last.Add(gap / 500 * time.Duration(i)), now})
		}
		honest, got := policy.AppendOnlyReasons(append(genuine, Received{now, now}), time.UTC), policy.AppendOnlyReasons(flooded, time.UTC)
		for i := range genuine {
			if len(got[i]) == 0 && (len(honest[i]) > 0 || i == len(genuine)-1) {
				t.Fatalf("seed %d: with %+v, a flood pushes out snapshot %d of %d", seed, policy, i, len(genuine))
			}
		}
	}
}
