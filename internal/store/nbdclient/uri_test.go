package nbdclient

import (
	"strings"
	"testing"
	"time"
)

func TestParseURI(t *testing.T) {
	for uri, want := range map[string]target{
		"nbd://Host":                       {network: "tcp", address: "host:10809", hostname: "Host"},
		"nbd://[::1]:7//a%20b":             {network: "tcp", address: "[::1]:7", export: "/a b", hostname: "::1"},
		"nbd+unix:///v@s?socket=/a+b%26":   {network: "unix", address: "/a+b&", export: "v@s", hostname: "localhost"},
		"nbd+unix://?socket=%00name":       {network: "unix", address: "@name", hostname: "localhost"},
		"nbd+unix:///?socket=@file":        {network: "unix", address: "./@file", hostname: "localhost"},
		"nbds://h?tls-verify-peer=0":       {network: "tcp", address: "h:10809", hostname: "h", tls: true, skipVerify: true},
		"nbds://h?tls-hostname=other":      {network: "tcp", address: "h:10809", hostname: "other", tls: true},
		"nbds://h?tls-certificates=/c&&":   {network: "tcp", address: "h:10809", hostname: "h", tls: true, certificates: "/c"},
		"nbds+unix://name/?socket=/socket": {network: "unix", address: "/socket", hostname: "name", tls: true},
	} {
		if want.timeout = 2 * time.Minute; want.network == "tcp" {
			want.quarantine = 30 * time.Second
		}
		if got, err := parseURI(uri); err != nil || got != want {
			t.Errorf("%s: got %+v, error %v", uri, got, err)
		}
	}
	for uri, words := range map[string]string{
		"ndb://h":                     "scheme",
		"nbd:h":                       "begin with",
		"nbd:///a":                    "HOST",
		"nbd://h:port":                "port",
		"nbd://u@h":                   "user names",
		"nbd://h/a#b":                 "%23",
		"nbd://h/%00":                 "NUL",
		"nbd://h?socket=/s":           "nbd+unix",
		"nbd+unix:///a":               "socket=PATH",
		"nbd+unix://a?socket=/s":      "///EXPORT",
		"nbd://h?tls-certificates=/c": "nbds",
		"nbds://h?tls-type=psk":       "x509",
		"nbds://h?tls-verify-peer=no": "0 or 1",
		"nbd://h?x-timeout=0s":        "positive",
		"nbd://h?x-quarantine=-1s":    "from 0s to 10m",
		"nbd://h?x-quarantine=1h":     "from 0s to 10m",
		"nbd://h?sokcet=/s":           "not one of",

		"nbd+unix:///?socket=/" + strings.Repeat("s", 107): "at most 107",
	} {
		if _, err := parseURI(uri); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%s: got error %v, want one that says %q", uri, err, words)
		}
	}
}
