package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"testing"

	"dedupvol/internal/fault"
)

func TestErrorKindsCrossWithTheResult(t *testing.T) {
	for _, kind := range errorKinds() {
		conn := connect(t, func(_ *call, n int) (int, error) { return n + 1, fmt.Errorf("why: %w", kind.err) })
		var result int
		err := exchange(t.Context(), conn, query{string(probe), 1}, &result, streams{})
		if result != 2 || err.Error() != "why: "+kind.err.Error() || CodeOf(err) != kind.code || errors.Is(err, kind.err) != (kind.wireName != "") {
			t.Errorf("%v arrives as %d, %v, with the code %s", kind.err, result, err, CodeOf(err))
		}
	}
}

func TestErrorsOfOtherReleases(t *testing.T) {
	for sent, want := range map[string]ErrorCode{
		`{"Message": "m", "Kinds": ["busy"]}`:                       "in_use",
		`{"Message": "m", "Kinds": ["not found"]}`:                  "not_found",
		`{"Message": "m", "Kinds": ["no space"]}`:                   "no_space",
		`{"Message": "m", "Kinds": null}`:                           CodeFailed,
		`{"Message": "m", "Kinds": ["novel"], "Code": "brand_new"}`: "brand_new",
	} {
		var remote remoteError
		if err := json.Unmarshal([]byte(sent), &remote); err != nil || CodeOf(&remote) != want {
			t.Errorf("%s has the code %s, not %s (%v)", sent, CodeOf(&remote), want, err)
		}
	}
	// An older client's prune goes on after a snapshot that is "busy", and knows no "held".
	if kinds := toRemote(fault.ErrHeld).Kinds; !slices.Contains(kinds, "busy") {
		t.Errorf("a hold is sent as %q", kinds)
	}
}
