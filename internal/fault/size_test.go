package fault

import "testing"

func TestSizeString(t *testing.T) {
	for bytes, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", 1536: "1.5 KiB", 10 << 30: "10 GiB", 100 << 20: "100 MiB",
		1<<20 - 1: "1 MiB", 1<<63 - 1: "8 EiB",
	} {
		if got := Size(bytes).String(); got != want {
			t.Errorf("Size(%d) = %q; want %q", bytes, got, want)
		}
	}
}
