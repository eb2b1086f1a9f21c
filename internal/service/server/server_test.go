package server

import (
	"strings"
	"testing"
)

func TestListenRules(t *testing.T) {
	for listen, want := range map[string]string{
		"4000": "127.0.0.1:4000", "127.0.0.2": "127.0.0.2:10809", "::1": "[::1]:10809", "[::1]:5": "[::1]:5",
		":10809": "", "0.0.0.0": "", "[::]:1": "", "192.0.2.1:1": "",
	} {
		c := Config{Dir: "/pool", Socket: "/pool/s", Listen: listen}
		d, err := planListeners(c)
		if want == "" && (err == nil || !strings.Contains(err.Error(), "--tls-verify-peer, listen on 127.0.0.1, or accept that with --insecure")) || want != "" && (err != nil || d.tcpAddress.String() != want) {
			t.Errorf("--listen %s gives %+v, %v; want %q", listen, d, err, want)
		}
		c.Insecure = true
		if _, err := planListeners(c); err != nil {
			t.Errorf("--listen %s --insecure: %v", listen, err)
		}
	}
}
