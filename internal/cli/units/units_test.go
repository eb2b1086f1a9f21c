package units

import "testing"

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "010": 10, "512b": 512, "10G": 10 << 30, "10g": 10 << 30, "10GiB": 10 << 30,
		"10GB": 10 << 30, "10Gi": 10 << 30, " 10 G ": 10 << 30, "10\u00a0G": 10 << 30, "1.5T": 3 << 39,
		".5k": 512, "0.1K": 103, "1P": 1 << 50, "9223372036854775807": 1<<63 - 1,
	} {
		if got, err := ParseSize(text); err != nil || got != want {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1", "+1G", "1,5G", "1.5", "1e3", "0x10", "10X", "10iB", "1G1", "8E", "9223372036854775808", "NaN"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d; want an error", text, got)
		}
	}
}

func TestParseRange(t *testing.T) {
	for text, want := range map[string][2]int64{"1K:2K": {1024, 2048}, ":1M": {0, 1 << 20}, "5:": {5, 0}, ":": {}} {
		if start, end, err := ParseRange(text); err != nil || [2]int64{start, end} != want {
			t.Errorf("ParseRange(%q) = %d, %d, %v; want %v", text, start, end, err, want)
		}
	}
	for _, text := range []string{"1G", "1G-2G", "2G:1G", "0:0", "1:2:3", "x:1"} {
		if _, _, err := ParseRange(text); err == nil {
			t.Errorf("ParseRange(%q) succeeded", text)
		}
	}
}
