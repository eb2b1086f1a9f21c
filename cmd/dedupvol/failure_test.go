package main

import (
	"flag"
	"io"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

// failsWith runs a command with and without --json. Only stdout may differ.
func (r *rig) failsWith(code control.ErrorCode, words ...string) {
	r.Helper()
	plain, o := r.run(words...), r.run(append(words, "--json")...)
	if plain.status == exitDone || plain.stdout != "" || o.status != plain.status || o.stderr != plain.stderr {
		r.Fatalf("%q gives %+v, and with --json %+v", words, plain, o)
	}
	if f := parse[failure](r, o.stdout); f.Error.Code != code || f.Error.Message == "" {
		r.Errorf("%q prints %s; want the code %s", words, o.stdout, code)
	}
}

func TestFailuresHaveCodes(t *testing.T) {
	bothWays(t, func(r *rig) {
		r.ok("volume", "create", "vm", "--size", "1M")
		r.ok("snapshot", "create", "vm@kept")
		r.ok("snapshot", "hold", "vm@kept")
		r.failsWith("exists", "volume", "create", "vm", "--size", "1M")
		r.failsWith("not_found", "volume", "delete", "absent")
		r.failsWith("not_found", "snapshot", "diff", "vm@absent", "vm")
		r.failsWith("not_found", "volume", "import", "new", r.path("absent"))
		r.failsWith("not_found", "volume", "export", "absent", r.path("image"))
		r.failsWith("no_pool", "volume", "list", "--pool", r.path("absent"))
		r.failsWith("usage", "volume", "create", "--no-such-flag")
		r.failsWith("usage", "volume")
	})
	r := newPool(t)
	r.ok("volume", "create", "vm", "--size", "1M")
	r.serve()
	r.dial("vm")
	r.failsWith("in_use", "volume", "delete", "vm")
	r.ok("snapshot", "create", "vm@kept")
	r.ok("snapshot", "hold", "vm@kept")
	r.failsWith("held", "snapshot", "delete", "vm@kept")
	r.failsWith("held", "volume", "delete", "--recursive", "vm")
}

func TestAFailureJoinsNoOtherOutput(t *testing.T) {
	r := newPool(t)
	for _, words := range [][]string{
		{"volume", "export", "absent", "-", "--json"},
		{"volume", "export", "--no-such-flag", "absent", "-", "--json"},
		{"volume", "delete", "absent", "--json=false"},
		{"volume", "delete", "--", "--json"},
		{"serve", "--json", "--run", "exit 2"},
	} {
		if o := r.run(words...); o.status == exitDone || o.stdout != "" {
			t.Errorf("%q gives %+v", words, o)
		}
	}
}

func TestTheServicePoolIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"#DEDUPVOL_POOL=/old\n":                                         "",
		"DEDUPVOL_POOL=/a\n DEDUPVOL_POOL = \"/srv/my pool\" \n":        "/srv/my pool",
		"DEDUPVOL_POOL=/a\nDEDUPVOL_OPTIONS='--cache 1G \\\n--pool /b'": "/b",
	} {
		if got := poolInDefaults(text); got != want {
			t.Errorf("%q names %q, not %q", text, got, want)
		}
	}
	r := newRig(t)
	in := &invocation{
		process: r.process(nil, io.Discard, io.Discard), client: &control.Client{Dir: pooldir.Dir(r.dir)},
		flags: cli.NewContext(nil, flag.NewFlagSet("", flag.ContinueOnError), nil),
	}
	in.serviceDefaults = r.file("defaults", []byte("DEDUPVOL_POOL=/srv/pool\n"))
	_, noPool := in.client.Dir.TryLock(t.Context())
	r.contains(in.pointToServicePool(noPool).Error(), "pool create") // the rig names its pool
	clear(r.env)
	if advice := in.pointToServicePool(noPool).Error(); !strings.Contains(advice, "--pool /srv/pool") || strings.Contains(advice, "pool create") {
		t.Errorf("the advice is %q", advice)
	}
}
