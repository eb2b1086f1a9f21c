package access

import (
	"errors"
	"strings"
	"testing"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

func TestRights(t *testing.T) {
	var p Policy
	if got := p.Right(nil, "vm01"); got != Write {
		t.Errorf("without rules, a stranger has right %d", got)
	}
	for _, rule := range []Rule{
		{Client: "cert:vm01", Glob: "vm01*"}, {Client: "cert:vm01", Glob: "*", ReadOnly: true}, {Client: "cert:vm010", Glob: "vm1[0-2]"},
		{Client: "user:7", Glob: "a"}, {Client: "user:bob", Glob: "b"}, {Client: "user:bob", Glob: "b", ReadOnly: true},
	} {
		if err := p.Grant(rule); err != nil {
			t.Fatal(err)
		}
	}
	stored := Policy{Restricted: true}
	if err := stored.DecodeRules(wire.NewReader(p.EncodeRules())); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		names  []Client
		volume string
		want   Right
	}{
		{nil, "vm01", None}, {[]Client{"cert:vm0"}, "vm01", None}, {[]Client{"user:vm01"}, "vm01", None},
		{[]Client{"cert:vm01"}, "vm01-data", Write}, {[]Client{"cert:vm01"}, "vm10", Read},
		{[]Client{"cert:vm010"}, "vm10", Write}, {[]Client{"cert:vm010"}, "vm100", None},
		{[]Client{"user:bob", "user:7"}, "a", Write}, {[]Client{"user:bob", "user:7"}, "b", Read},
	} {
		if got := stored.Right(c.names, c.volume); got != c.want {
			t.Errorf("%v has right %d to %s; want %d", c.names, got, c.volume, c.want)
		}
	}
}

func TestOnlyOpenLiftsTheRestriction(t *testing.T) {
	var p Policy
	if err := p.Grant(Rule{Client: "cert:a", Glob: "a*"}); err != nil || !errors.Is(p.Open(), fault.ErrExists) {
		t.Fatal("a pool with a rule was opened, or the rule refused:", err)
	}
	if _, err := p.Revoke("cert:a", "ab"); !errors.Is(err, fault.ErrNotFound) {
		t.Errorf("revoking a part of a glob gives %v", err)
	}
	if removed, err := p.Revoke("cert:a", ""); err != nil || len(removed) != 1 || p.Right([]Client{"cert:a"}, "a") != None {
		t.Errorf("revoking the last rule gives %v, %v, and leaves %+v", removed, err, p)
	}
	if err := p.Open(); err != nil || p.Right(nil, "a") != Write {
		t.Errorf("opening gives %v, and leaves %+v", err, p)
	}
}

func TestBadRulesChangeNothing(t *testing.T) {
	long := strings.Repeat("x", maxTextBytes+1)
	for _, texts := range [][2]string{
		{"vm01", "a"}, {"cert:", "a"}, {"host:a", "a"}, {"cert:a\n", "a"}, {"cert:" + long, "a"},
		{"cert:a", ""}, {"cert:a", "a["}, {"cert:a", "a*["}, {"cert:a", "a@b"}, {"cert:a", "a b"}, {"cert:a", "[!a]"}, {"cert:a", long},
	} {
		var p Policy
		if err := p.Grant(Rule{Client: Client(texts[0]), Glob: texts[1]}); !errors.Is(err, fault.ErrInvalid) || p.Restricted {
			t.Errorf("granting %q gives %v", texts, err)
		}
	}
}
