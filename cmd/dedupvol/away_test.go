package main

import (
	"os"
	"strings"
	"testing"
)

// While a is away, commands that change nothing run on b. Then b is lost, so the pool
// opens only if a still counts as current.
func TestListingsLeaveAMissingDeviceCurrent(t *testing.T) {
	for _, killed := range []bool{false, true} {
		data := noise(1, mib)
		r := newMirror(t, data)
		r.ok("snapshot", "create", "v@s")
		commands := []string{"status", "snapshot list", "device list", "device map dev2", "migrate status", "check", "volume export v -"}
		if killed {
			server, _ := r.spawn("serve")
			client := r.dial("v")
			copy(data, noise(2, 8*kib))
			must(t, client.WriteAt(data[:8*kib], 0))
			must(t, client.Flush())
			must(t, server.Process.Kill())
			_ = server.Wait() // it was killed
		} else {
			commands = append(commands, "owners dev2", "snapshot diff v@s v", "migrate --dry-run --from dev1", "snapshot prune v --keep-last 1 --dry-run")
		}

		must(t, os.Rename(r.path("a"), r.path("away")))
		if list := r.ok("volume", "list"); !killed && strings.Count(list, "1 MiB") < 3 {
			t.Errorf("the space that v uses is not counted:\n%s", list)
		}
		for _, command := range commands {
			r.ok(strings.Fields(command)...)
			r.absent(r.path("pool/roll"))
		}
		if s := decode[poolStatus](r, "status"); s.ReadOnly || len(s.Warnings) == 0 || !strings.Contains(s.Warnings[0], "dev1 is missing") {
			t.Errorf("with a device away: %+v", s)
		}
		r.holds("v", data)
		must(t, os.Rename(r.path("away"), r.path("a")))
		must(t, os.Remove(r.path("b")))
		r.holds("v", data)

		// A command that first lists and then changes does go on without the device.
		r.ok("snapshot", "delete", "--yes", "v@s")
		r.contains(string(r.read(r.path("pool/roll"))), " ")
	}
}
