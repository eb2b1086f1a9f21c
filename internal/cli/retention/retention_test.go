package retention

import (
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
