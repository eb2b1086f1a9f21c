package audit

import (
	"slices"
	"strings"
	"testing"

	"dedupvol/internal/store/wire"
)

func TestTheLastThousandAreKeptOnce(t *testing.T) {
	var log, reopened Log
	for range Kept + 5 {
		log.Add(log.Next(Entry{Command: "gc", Arguments: strings.Repeat("é", maxTextBytes)}))
	}
	for range 2 { // as from a checkpoint, and again from the journal
		if err := reopened.Decode(wire.NewReader(log.Encode())); err != nil {
			t.Fatal(err)
		}
	}
	got := reopened.Entries()
	if !slices.Equal(got, log.Entries()) || len(got) != Kept || got[0].Number != 6 {
		t.Fatalf("got %d entries from number %d", len(got), got[0].Number)
	}
	if text := got[0].Arguments; len(text) > maxTextBytes || !strings.HasSuffix(text, "é...") {
		t.Errorf("a long text is kept as %q", text)
	}
}
