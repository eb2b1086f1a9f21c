package catalog

import (
	"errors"
	"strings"
	"testing"

	"dedupvol/internal/fault"
)

func (c *Catalog) do(ops ...Op) error {
	apply, err := c.PrepareAll(ops)
	if err != nil {
		return err
	}
	return apply()
}

// after returns the catalog that some Ops make, one after the other.
func after(t *testing.T, ops ...Op) *Catalog {
	t.Helper()
	c := New()
	for _, op := range ops {
		if err := c.do(op); err != nil {
			t.Fatalf("%+v: %v", op, err)
		}
	}
	return c
}

func create(name string) Op { return Op{Kind: Create, Volume: name, SizeBytes: 1000} }

// on returns an Op on VOLUME or VOLUME@SNAPSHOT.
func on(kind Kind, export string) Op {
	volume, name, _ := strings.Cut(export, "@")
	return Op{Kind: kind, Volume: volume, Snapshot: name}
}

func TestNamesAndSizes(t *testing.T) {
	for name, good := range map[string]bool{
		"vm": true, "_a.b:c+d-e": true, "größe9": true, strings.Repeat("a", 128): true,
		"": false, ".a": false, "-a": false, "a@b": false, "a/b": false, "a b": false, "a\x00": false, "a\xff": false, strings.Repeat("ö", 65): false,
	} {
		if err := CheckName(name); (err == nil) != good || !good && !errors.Is(err, fault.ErrInvalid) {
			t.Errorf("name %q: %v", name, err)
		}
	}
	for size, good := range map[int64]bool{-1: false, 0: false, 1: true, 1 << 50: true, 1<<50 + 1: false} {
		if err := CheckSize(size); (err == nil) != good {
			t.Errorf("size %d: %v", size, err)
		}
	}
}

func TestWhatAnExportNameMeans(t *testing.T) {
	staged := Op{Kind: Stage, Volume: "default", SizeBytes: 1}
	for _, c := range []struct {
		ops          []Op
		export, want string // an empty want is for nothing found
	}{
		{nil, "", ""},
		{[]Op{create("a")}, "", "a"},
		{[]Op{create("a"), staged}, "", "a"},
		{[]Op{create("a"), staged}, "default", ""},
		{[]Op{create("a"), create("b")}, "", ""},
		{[]Op{create("a"), create("b"), staged}, "", ""},
		{[]Op{create("a"), create("default")}, "", "default"},
		{[]Op{create("a"), on(TakeSnapshot, "a@s")}, "@s", "a@s"},
		{[]Op{create("a"), on(TakeSnapshot, "a@s")}, "a@", ""},
		{[]Op{create("a"), on(TakeSnapshot, "a@s"), {Kind: Rename, Volume: "a", NewVolume: "b"}}, "b@s", "b@s"},
	} {
		image, err := after(t, c.ops...).Export(c.export)
		if c.want == "" && !errors.Is(err, fault.ErrNotFound) || c.want != "" && (err != nil || image.Export() != c.want) {
			t.Errorf("%q after %v: %v, %v; want %q", c.export, c.ops, image, err, c.want)
		}
	}
}

func TestRefusalsChangeNothing(t *testing.T) {
	for name, c := range map[string]struct {
		open string
		ops  []Op
		want error
	}{
		"a name in use":           {"", []Op{create("v")}, fault.ErrExists},
		"an import's name":        {"", []Op{{Kind: Rename, Volume: "v", NewVolume: "staged"}}, fault.ErrExists},
		"no size":                 {"", []Op{on(Resize, "v")}, fault.ErrInvalid},
		"no name":                 {"", []Op{on(Delete, "")}, fault.ErrInvalid},
		"a bad snapshot name":     {"", []Op{on(TakeSnapshot, "v@-")}, fault.ErrInvalid},
		"a volume with snapshots": {"", []Op{on(Delete, "v")}, fault.ErrExists},
		"discarding a volume":     {"", []Op{on(Discard, "v")}, fault.ErrNotFound},
		"a snapshot of an import": {"", []Op{on(TakeSnapshot, "staged@s")}, fault.ErrNotFound},
		"a held snapshot":         {"", []Op{on(DeleteSnapshot, "h@s")}, fault.ErrBusy},
		"its volume":              {"", []Op{on(DeleteRecursive, "h")}, fault.ErrBusy},
		"an open snapshot":        {"v@s", []Op{on(DeleteSnapshot, "v@s")}, fault.ErrBusy},
		"an open one's volume":    {"v@s", []Op{on(DeleteRecursive, "v")}, fault.ErrBusy},
		"deleting an open volume": {"v", []Op{on(DeleteRecursive, "v")}, fault.ErrBusy},
		"rolling one back":        {"v", []Op{on(Rollback, "v@s")}, fault.ErrBusy},
		"a group of mixed kinds":  {"", []Op{on(TakeSnapshot, "v@t"), create("w")}, fault.ErrInvalid},
		"a group with a repeat":   {"", []Op{on(TakeSnapshot, "v@t"), on(TakeSnapshot, "v@t")}, fault.ErrInvalid},
		"a group with a clash":    {"", []Op{on(TakeSnapshot, "v@t"), on(TakeSnapshot, "h@s")}, fault.ErrExists},
	} {
		k := after(t, create("v"), create("h"), on(TakeSnapshot, "v@s"), on(TakeSnapshot, "h@s"), on(Hold, "h@s"), Op{Kind: Stage, Volume: "staged", SizeBytes: 1})
		if image, err := k.Export(c.open); err == nil {
			image.Clients++
		}
		before := string(k.Encode())
		if err := k.do(c.ops...); !errors.Is(err, c.want) || string(k.Encode()) != before {
			t.Errorf("%s: %v, want %v; changed: %v", name, err, c.want, string(k.Encode()) != before)
		}
	}
}

func TestTooManyDeparturesAreSaidToBe(t *testing.T) {
	c := New()
	for _, n := range []int{maxDepartures, maxDepartures + 1, 0} {
		for range n {
			if err := errors.Join(c.do(create("v")), c.do(on(Delete, "v"))); err != nil {
				t.Fatal(err)
			}
		}
		if d := c.TakeDepartures(); len(d.List) != min(n, maxDepartures) || d.TooMany != (n > maxDepartures) {
			t.Errorf("of %d deletions %d are listed; too many: %v", n, len(d.List), d.TooMany)
		}
	}
}
