package suggest

import "testing"

func TestHint(t *testing.T) {
	names := []string{"status", "serve", "snapshot", "--size"}
	for typed, want := range map[string]string{
		"stauts": ` (did you mean "status"?)`, "SERVE": ` (did you mean "serve"?)`, "snap": ` (did you mean "snapshot"?)`,
		"--sze": ` (did you mean "--size"?)`, "status": "", "--wombat": "", "": "",
	} {
		if got := Hint(typed, names); got != want {
			t.Errorf("Hint(%q) = %q; want %q", typed, got, want)
		}
	}
}
