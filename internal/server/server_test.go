package server

import (
	"strings"
	"testing"

	"dedupvol/nbdserver"
)

func TestListenRules(t *testing.T) {
	for listen, want := range map[string]string{
		"4000": "127.0.0.1:4000", "127.0.0.2": "127.0.0.2:10809", "::1": "[::1]:10809", "[::1]:5": "[::1]:5",
		":10809": "", "0.0.0.0": "", "[::]:1": "", "192.0.2.1:1": "",
	} {
		c := Config{Dir: "/pool", Socket: "/pool/s", Listen: listen}
		d, err := planDoors(c)
		if want == "" && (err == nil || !strings.Contains(err.Error(), "--insecure")) || want != "" && (err != nil || d.tcpAddress.String() != want) {
			t.Errorf("--listen %s gives %+v, %v; want %q", listen, d, err, want)
		}
		c.Insecure = true
		if _, err := planDoors(c); err != nil {
			t.Errorf("--listen %s --insecure: %v", listen, err)
		}
	}
}

func TestMemoryLimit(t *testing.T) {
	stats := nbdserver.Stats{Connections: 8, BufferBytes: 64 << 20}
	for live, want := range map[int64]int64{10 << 20: 125 << 20, 800 << 20: 924 << 20} {
		if got := memoryLimit(100<<20, stats, live); got != want {
			t.Errorf("with %d MiB live the limit is %d MiB; want %d", live>>20, got>>20, want>>20)
		}
	}
}
