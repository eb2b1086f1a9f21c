package units

import "testing"

func TestDurations(t *testing.T) {
	for text, want := range map[string]string{"0": "0", "off": "0", "90s": "1m30s", "24h": "1d", "1.5h": "1h30m", "7d": "7d", "1d12h": "1d12h"} {
		if d, err := ParseDuration(text); err != nil || FormatDuration(d) != want {
			t.Errorf("%q gives %v, %v; want %s", text, d, err, want)
		}
	}
	for _, text := range []string{"", "24", "-1h", "1d-1h", "d", "500ms", "1w", "1d2d", "99999999d", "2562047h"} {
		if d, err := ParseDuration(text); err == nil {
			t.Errorf("%q gives %v", text, d)
		}
	}
}
