package main

import (
	"bytes"
	"os"
	"os/user"
	"slices"
	"strings"
	"testing"
	"time"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func TestAccessRules(t *testing.T) {
	bothWays(t, func(r *rig) {
		r.contains(r.ok("access", "list"), "open to every client")
		r.fails(exitUsage, "write cert:NAME or user:NAME", "access", "grant", "vm01", "vm01")
		r.fails(exitUsage, "name their volume", "access", "grant", "cert:vm01", "vm01@*")
		r.fails(exitUsage, "is empty", "access", "revoke", "cert:vm01", "")
		r.fails(exitFailed, "no user", "access", "grant", "user:no-such-user", "*")
		r.ok("access", "grant", "cert:vm01", "vm01*")
		r.ok("access", "grant", "cert:vm01", "golden", "--read-only")
		want := []pool.Rule{{Client: "cert:vm01", Glob: "golden", ReadOnly: true}, {Client: "cert:vm01", Glob: "vm01*"}}
		if got := decode[control.Rules](r, "access", "list"); !got.Restricted || !slices.Equal(got.Rules, want) {
			r.Errorf("the rules are %+v", got)
		}
		r.contains(r.ok("status"), "restricted by 2 rules")
		r.fails(exitFailed, "has no rule with the glob", "access", "revoke", "cert:vm01", "vm01")
		r.contains(r.ok("access", "revoke", "cert:vm01", "golden"), "revoked golden from cert:vm01")
		r.expect(r.run("access", "revoke", "cert:vm01"), exitDone, "dedupvol access open")
		r.contains(r.ok("status"), "closed to all but root")
		r.contains(r.ok("access", "open"), "open to every client")
	})
}

func TestVolumeSetChangesOnlyWhatIsNamed(t *testing.T) {
	bothWays(t, func(r *rig) {
		r.ok("volume", "create", "v", "--size", "1M")
		r.fails(exitUsage, "give a setting", "volume", "set", "v")
		for _, bad := range []string{"0", "1.5", "fast"} {
			r.fails(exitUsage, "none", "volume", "set", "v", "--max-iops", bad)
		}
		r.fails(exitUsage, "none", "volume", "set", "v", "--max-rate", "0")
		r.ok("volume", "set", "v", "--exclusive", "--max-iops", "500")
		r.ok("volume", "set", "v", "--read-only", "--max-rate", "2M")
		r.contains(r.ok("status"), "read-only, at most 500 requests/s, at most 2 MiB/s")
		got := decode[pool.VolumeInfo](r, "volume", "set", "v", "--max-iops", "none")
		if want := (pool.Serving{ReadOnly: true, Limits: pool.Limits{MaxRateBytes: 2 << 20}}); !got.Exclusive || got.Serving != want {
			r.Errorf("the volume is %+v", got)
		}
	})
}

func TestHistoryHasTheCommandsThatChangedThePool(t *testing.T) {
	me, err := user.Current()
	must(t, err)
	bothWays(t, func(r *rig) {
		r.ok("volume", "create", "v", "--size", "1M")
		r.fails(exitFailed, "exists", "volume", "create", "v", "--size", "2M")
		r.ok("check")
		r.ok("snapshot", "create", "v@s")
		r.ok("volume", "set", "v", "--read-only=false")
		r.ok("volume", "delete", "v", "--recursive")
		var got []string
		for _, c := range decode[[]pool.Command](r, "pool", "history") {
			if got = append(got, c.Command+" "+c.Arguments); !strings.HasPrefix(c.User, me.Username) || time.Since(c.Time) > time.Hour {
				r.Errorf("an entry is %+v", c)
			}
		}
		want := []string{"volume create size_bytes=1048576 volume=v", "snapshot create snapshot=s volume=v", "volume set read_only=false volume=v", "volume delete recursive=true volume=v"}
		if !slices.Equal(got, want) {
			r.Errorf("the history is %q; want %q", got, want)
		}
	})
}

func TestARefusalOrAListingWritesNothing(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "v", "--size", "1M")
	r.ok("access", "grant", "cert:a", "v")
	// The label areas are left out, since each opening marks its ownership there.
	content := func() (all []byte) {
		for _, name := range []string{"a", "b"} {
			data, err := os.ReadFile(r.path(name))
			must(t, err)
			all = append(all, data[64<<10:len(data)-64<<10]...)
		}
		return all
	}
	before := content()
	r.fails(exitFailed, "exists", "volume", "create", "v", "--size", "1M")
	r.fails(exitFailed, "no volume", "volume", "set", "w", "--read-only")
	r.fails(exitFailed, "no rule", "access", "revoke", "cert:b")
	r.fails(exitFailed, "revoke", "access", "open")
	r.ok("access", "list")
	r.ok("pool", "history")
	r.ok("check")
	if !bytes.Equal(content(), before) {
		t.Error("the devices have changed")
	}
}
