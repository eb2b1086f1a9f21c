package catalog

import (
	"cmp"
	"slices"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/snapshot"
)

// Lineage is the versions of one volume, oldest first, and the last consistency point
// whose entries it has inherited. That is 0 if it is no clone.
type Lineage struct {
	Inherited snapshot.CP
	Versions  []snapshot.Version
}

// Origin returns the snapshot that v was cloned from, or nil if there is none or it is deleted.
// It passes over the lines that v's own rollbacks and undeletions have begun.
func (c *Catalog) Origin(v *Volume) *Image {
	for _, ancestor := range c.Tree.Ancestry(v.Version) {
		if ancestor.CP < v.Charge.since {
			return c.images[ancestor]
		}
	}
	return nil
}

// HasClones reports whether any volume has inherited from another, kept ones aside.
func (c *Catalog) HasClones() bool {
	for _, v := range c.volumes {
		if v.Charge.since > 1 && !v.IsKept() {
			return true
		}
	}
	return false
}

// Lineages returns those of some volumes, and of no kept one. A volume comes before those that inherit from it.
func (c *Catalog) Lineages(wanted func(*Volume) bool) (all []Lineage) {
	for _, v := range c.volumes {
		if v.IsKept() || !wanted(v) {
			continue
		}
		l := Lineage{v.Charge.since - 1, make([]snapshot.Version, 0, len(v.Snapshots)+1)}
		for _, i := range v.images() {
			l.Versions = append(l.Versions, i.Version)
		}
		all = append(all, l)
	}
	slices.SortFunc(all, func(a, b Lineage) int {
		return cmp.Or(cmp.Compare(a.Inherited, b.Inherited), cmp.Compare(a.Versions[0].Line, b.Versions[0].Line))
	})
	return all
}

const fewRelatives = 4

// CountOrphans adds up the entries that clones have inherited and that no volume is charged
// for any more, by calling count for some scopes that have no entry in common.
func CountOrphans(tree *snapshot.Tree, lineages []Lineage, count func(blockmap.Scope) (int64, error)) (orphans int64, err error) {
	earlier := map[snapshot.Line]*blockmap.Kin{} // by the line that they all descend from
	for _, l := range lineages {
		for i, v := range l.Versions {
			a := tree.Ancestry(v)
			root := a[len(a)-1].Line
			if earlier[root] == nil {
				earlier[root] = new(blockmap.Kin)
			}
			// A later version of a line has inherited nothing that the one before it lacks.
			if l.Inherited > 0 && (i == 0 || l.Versions[i-1].Line != v.Line) {
				// Of a thousand clones of one image, most have nothing that the last few lack.
				n, err := count(earlier[root].WideScope(a, 0, l.Inherited, fewRelatives))
				if err == nil && n > 0 && earlier[root].Lines() > fewRelatives {
					n, err = count(earlier[root].Scope(a, 0, l.Inherited))
				}
				if err != nil {
					return 0, err
				}
				orphans += n
			}
			earlier[root].Add(a)
		}
	}
	return orphans, nil
}

// inferInheritance works out what each volume of an older format has inherited, and has it
// counted. Such a pool does not say whose a line was that has no version left. It is taken to
// be the volume's that inherits through it, if there is only one.
func (c *Catalog) inferInheritance() {
	var older []*Volume
	for _, v := range c.volumes {
		if v.Charge.since == 0 {
			older = append(older, v)
		}
	}
	if len(older) == 0 {
		return
	}
	owners := map[snapshot.Line]*Volume{}
	for version, i := range c.images {
		owners[version.Line] = i.Volume
	}
	for _, line := range slices.Backward(c.Tree.Lines()) { // clones before their origins
		clones := c.Tree.Branches(line, 0, snapshot.Forever)
		if owners[line] == nil && len(clones) > 0 && !slices.ContainsFunc(clones, func(b snapshot.Branch) bool { return owners[b.Line] != owners[clones[0].Line] }) {
			owners[line] = owners[clones[0].Line]
		}
	}
	for _, v := range older {
		for _, i := range v.images() {
			var inherited snapshot.CP // the point at which the highest of its own lines begins
			for _, ancestor := range slices.Backward(c.Tree.Ancestry(i.Version)) {
				if owners[ancestor.Line] == v {
					break
				}
				inherited = ancestor.CP
			}
			v.Charge.since = max(v.Charge.since, inherited+1)
		}
		v.Charge.Add(v.mappedBlocks) // a first guess
		v.Charge.Doubt()
	}
}
