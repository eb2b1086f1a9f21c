package server

import (
	"log/slog"
	"os/exec"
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

func TestTLSThatAdmitsAnyoneIsWarnedOf(t *testing.T) {
	dir := t.TempDir()
	keys := exec.Command("sh", "-ec", "openssl req -x509 -newkey ed25519 -nodes -subj /CN=server -keyout server-key.pem -out server-cert.pem; cp server-cert.pem ca-cert.pem")
	keys.Dir = dir
	if output, err := keys.CombinedOutput(); err != nil {
		t.Fatal(err, string(output))
	}
	for c, want := range map[*Config]bool{
		{Listen: ":10809"}: true, {Listen: ":10809", VerifyPeer: true}: false, {Listen: ":10809", Insecure: true}: false, {Listen: "10809"}: false,
	} {
		var log strings.Builder
		c.Dir, c.Socket, c.TLSDir, c.Logger = "/pool", "/pool/s", dir, slog.New(slog.NewTextHandler(&log, nil))
		if _, err := planListeners(*c); err != nil || strings.Contains(log.String(), "--tls-verify-peer") != want {
			t.Errorf("%+v gives %v, and logs %q", c, err, &log)
		}
	}
}
