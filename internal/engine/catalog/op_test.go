package catalog

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// facts are what a model knows of a volume or snapshot.
type facts struct {
	size, mapped, created             int64
	held, overhang, staged, exclusive bool
}

// model is a catalog as a flat map by export name.
type model map[string]facts

func modelOf(c *Catalog) model {
	m := model{}
	for _, i := range c.Images() {
		head := !i.IsSnapshot()
		m[i.Export()] = facts{i.SizeBytes, i.MappedBlocks(), i.Created.UnixNano(), i.Held, i.Overhang, head && i.Volume.Staged, head && i.Volume.Exclusive}
	}
	return m
}

func (m model) has(name string) bool { return m[name].size > 0 }

// family returns the names of a volume and its snapshots.
func (m model) family(volume string) []string {
	return slices.DeleteFunc(slices.Collect(maps.Keys(m)), func(name string) bool { return !strings.HasPrefix(name+"@", volume+"@") })
}

// do carries out an Op, and reports whether it is allowed.
func (m model) do(op Op) bool {
	name, now := op.Volume+"@"+op.Snapshot, op.Time.UnixNano()
	v, s, family := m[op.Volume], m[name], m.family(op.Volume)
	anyHeld := slices.ContainsFunc(family, func(name string) bool { return m[name].held })
	switch kind := op.Kind; {
	case (kind == Create || kind == Stage) != !m.has(op.Volume), (kind == Publish || kind == Discard) != v.staged:
		return false
	case kind == Create || kind == Stage:
		v = facts{size: op.SizeBytes, created: now, staged: kind == Stage}
	case kind == Publish:
		v.staged, v.size = false, op.SizeBytes
	case kind == Discard, kind == Delete && len(family) == 1, kind == DeleteRecursive && !anyHeld, kind == Rename && !m.has(op.NewVolume):
		for _, old := range family {
			if kind == Rename {
				m[op.NewVolume+strings.TrimPrefix(old, op.Volume)] = m[old]
			}
			delete(m, old)
		}
		return true
	case kind == Resize:
		v.size, v.overhang = op.SizeBytes, op.SizeBytes < v.size
	case kind == EndShrink:
		v.overhang = false
	case kind == MakeExclusive || kind == MakeShared:
		v.exclusive = kind == MakeExclusive
	case kind == TakeSnapshot && !m.has(name):
		m[name] = facts{size: v.size, mapped: v.mapped, overhang: v.overhang, created: now}
	case !m.has(name):
		return false
	case kind == DeleteSnapshot && !s.held:
		delete(m, name)
	case kind == Hold || kind == Release:
		s.held = kind == Hold
		m[name] = s
	case kind == Rollback:
		v.size, v.mapped, v.overhang = s.size, s.mapped, s.overhang
	case kind == Clone && !m.has(op.NewVolume):
		m[op.NewVolume] = facts{size: s.size, mapped: s.mapped, overhang: s.overhang, created: now}
	default:
		return false
	}
	m[op.Volume] = v
	return true
}

func randomOp(random *rand.Rand) Op {
	pick := func(names ...string) string { return names[random.IntN(len(names))] }
	return Op{
		Kind: Create + Kind(random.IntN(int(EndShrink))), Volume: pick("a", "b", "c"), Snapshot: pick("s", "t"), NewVolume: pick("a", "b", "c"),
		SizeBytes: 1 + random.Int64N(MaxVolumeBytes), Time: time.Unix(0, random.Int64()).UTC(),
	}
}

func TestOpsMatchAModel(t *testing.T) {
	done := map[Kind]bool{}
	for seed := range uint64(30) {
		random, c, m := rand.New(rand.NewPCG(seed, 0)), New(), model{}
		for range 500 {
			op, before := randomOp(random), maps.Clone(c.Images())
			var w wire.Writer
			op.Encode(&w)
			err := c.do(DecodeOp(wire.NewReader(w.Data)))
			if allowed := m.do(op); allowed != (err == nil) || !maps.Equal(modelOf(c), m) {
				t.Fatalf("seed %d: %+v gave %v (allowed: %v) and\n%v, want\n%v", seed, op, err, allowed, modelOf(c), m)
			}
			done[op.Kind] = done[op.Kind] || err == nil
			expectDepartures(t, c, before, err == nil && op.Frees())
			if v, err := c.Volume(op.Volume); err == nil {
				v.AddMappedBlocks(1)
				f := m[op.Volume]
				f.mapped++
				m[op.Volume] = f
			}
			if random.IntN(10) == 0 {
				if c, err = Decode(wire.NewReader(c.Encode()), c.Tree.Copy()); err != nil {
					t.Fatalf("seed %d: %v", seed, err)
				}
			}
		}
	}
	for kind := Create; kind <= EndShrink; kind++ {
		if !done[kind] {
			t.Errorf("no Op of kind %d was carried out", kind)
		}
	}
}

// expectDepartures wants one for each version that has gone, with a neighbour
// that was still there at the time.
func expectDepartures(t *testing.T, c *Catalog, left map[snapshot.Version]*Image, frees bool) {
	t.Helper()
	departures := c.TakeDepartures().List
	if frees != (len(departures) > 0) {
		t.Fatalf("departures %v from an Op that frees: %v", departures, frees)
	}
	maps.Copy(left, c.Images())
	for _, d := range departures {
		if delete(left, d.Gone[0]); c.Tree.Exists(d.Gone[0]) || len(d.Neighbour) > 0 && left[d.Neighbour[0]] == nil {
			t.Fatalf("departure %v; left are %v", d, left)
		}
	}
	if !maps.Equal(left, c.Images()) {
		t.Fatalf("the departures leave %v, and the catalog has %v", left, c.Images())
	}
}

func TestAListThatIsCutShortOrOfAnotherTreeIsRefused(t *testing.T) {
	c := after(t, create("v"), on(TakeSnapshot, "v@s"))
	data := c.Encode()
	for n := range data {
		if _, err := Decode(wire.NewReader(data[:n]), c.Tree); err == nil {
			t.Errorf("%d of %d bytes were accepted", n, len(data))
		}
	}
	if _, err := Decode(wire.NewReader(data), after(t, create("v")).Tree); err == nil {
		t.Error("a snapshot that the tree lacks was accepted")
	}
}
