package replica

import (
	"cmp"
	"slices"
	"strings"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/fault"
	"dedupvol/snapshot"
)

// offers returns the volumes that were asked for, and then the related ones, under the names
// that the other side is to know.
func (s *sender) offers() (offers []*volume, err error) {
	if s.request.Snapshot && !s.request.DryRun {
		var names []core.SnapshotName
		s.pool.Core.WithCatalog(func(k *catalog.Catalog) {
			var chosen []*catalog.Volume
			chosen, err = s.choose(k)
			for _, v := range slices.DeleteFunc(chosen, (*catalog.Volume).IsReplica) {
				names = append(names, core.SnapshotName{Volume: v.Name})
			}
		})
		if len(names) > 0 {
			_, err = s.pool.Core.CreateSnapshots(names)
		}
		if err != nil {
			return nil, err
		}
	}
	s.pool.Core.WithCatalog(func(k *catalog.Catalog) {
		var chosen []*catalog.Volume
		chosen, err = s.choose(k)
		offered, roots := map[*catalog.Volume]bool{}, map[snapshot.Line]bool{}
		root := func(v *catalog.Volume) snapshot.Line {
			ancestry := k.Tree.Ancestry(v.Version)
			return ancestry[len(ancestry)-1].Line
		}
		for _, v := range chosen {
			offers, offered[v], roots[root(v)] = append(offers, describe(v)), true, true
		}
		// The receiver may have a relative, such as an origin, from another run.
		for _, v := range k.Volumes(false) {
			if !offered[v] && roots[root(v)] && strings.HasPrefix(v.Name, s.limits.Prefix) {
				offers = append(offers, relativeOf(describe(v), k.Tree))
			}
		}
		s.tree = k.Tree.Copy()
	})
	for _, v := range offers {
		if short := strings.TrimPrefix(v.name, s.limits.Prefix); catalog.CheckName(short) == nil {
			v.name = short
		}
	}
	return offers, err
}

// relativeOf keeps of a volume only the snapshots that are worth offering as bases: those
// that have clones, and the first and the last.
func relativeOf(v *volume, tree *snapshot.Tree) *volume {
	all := v.snapshots
	v.related, v.snapshots = true, nil
	for i, s := range all {
		if i == 0 || i == len(all)-1 || len(tree.Branches(s.version.Line, s.version.CP, s.version.CP+1)) > 0 {
			v.snapshots = append(v.snapshots, s)
		}
	}
	return v
}

// choose finds the volumes that were asked for. Those beyond the limits seem not to exist.
func (s *sender) choose(k *catalog.Catalog) (chosen []*catalog.Volume, err error) {
	prefix := s.limits.Prefix
	if s.request.All {
		return slices.DeleteFunc(k.Volumes(false), func(v *catalog.Volume) bool { return !strings.HasPrefix(v.Name, prefix) }), nil
	}
	seen := map[*catalog.Volume]bool{}
	for _, name := range s.request.Volumes {
		if err := catalog.CheckName(name); err != nil {
			return nil, err
		}
		v, err := k.Volume(prefix + name)
		if err != nil && strings.HasPrefix(name, prefix) {
			v, err = k.Volume(name)
		}
		if err != nil && prefix != "" { // the catalog's error may suggest a name outside the prefix
			err = fault.Newf(fault.ErrNotFound, "there is no volume %q", prefix+strings.TrimPrefix(name, prefix))
		}
		if err != nil {
			return nil, err
		}
		if !seen[v] {
			chosen, seen[v] = append(chosen, v), true
		}
	}
	return chosen, nil
}

// bases finds, among the snapshots that the receiver has, one that differs little from another.
type bases struct {
	tree *snapshot.Tree
	// byLine has each snapshot under every line that it inherits from.
	byLine map[snapshot.Line][]candidate
}

type candidate struct {
	*snap
	at    snapshot.CP // where its ancestry passes through the line
	depth int         // how many clones away from the line it is
}

func (b *bases) add(s *snap) {
	for depth, v := range b.tree.Ancestry(s.version) {
		b.byLine[v.Line] = append(b.byLine[v.Line], candidate{s, v.CP, depth})
	}
}

// nearest returns the best base for s that usable accepts, or nil. In the first line of s's
// ancestry that has any, it takes the one that parted from s last. So a clone's origin wins.
func (b *bases) nearest(s *snap, usable func(*snap) bool) *snap {
	for _, v := range b.tree.Ancestry(s.version) {
		var best *candidate
		distance := func(c *candidate) snapshot.CP { return max(c.at, v.CP) - min(c.at, v.CP) }
		for i := range b.byLine[v.Line] {
			c := &b.byLine[v.Line][i]
			if (best == nil || cmp.Or(cmp.Compare(c.depth, best.depth), cmp.Compare(distance(c), distance(best))) < 0) && usable(c.snap) {
				best = c
			}
		}
		if best != nil {
			return best.snap
		}
	}
	return nil
}
