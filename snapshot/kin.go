package snapshot

import "slices"

// Neighbour returns another version that probably differs little from v: the
// next in its line, or else the one before, or else the nearest in another
// line. It reports false if v is related to none.
func (t *Tree) Neighbour(v Version) (Version, bool) {
	for from, ok := Line(0), true; ok; v, ok = t.Origin(v.Line) {
		l := t.lines[v.Line]
		if l == nil {
			break
		}
		before, isThere := slices.BinarySearch(l.versions, v.CP)
		next := before
		if isThere && from == 0 {
			next++
		}
		switch {
		case next < len(l.versions):
			return Version{v.Line, l.versions[next]}, true
		case before > 0:
			return Version{v.Line, l.versions[before-1]}, true
		}
		for _, b := range slices.Backward(l.branches) {
			if b.Line != from {
				return t.firstBelow(b.Line), true
			}
		}
		from = v.Line
	}
	return Version{}, false
}

// firstBelow returns the first version of a line or, if it has none, of its clones.
func (t *Tree) firstBelow(id Line) Version {
	for len(t.lines[id].versions) == 0 {
		id = t.lines[id].branches[0].Line
	}
	return Version{id, t.lines[id].versions[0]}
}

// isLink reports whether a line is a clone that has no version of its own and exactly
// one clone. It exists only for that clone to inherit through.
func (t *Tree) isLink(id Line) bool {
	l := t.lines[id]
	return l != nil && len(l.versions) == 0 && len(l.branches) == 1 && l.origin.Line != 0
}

// Chains returns the unbroken chains of links, as repeated rollbacks leave them. A link
// is a clone with no version and one clone of its own. Each chain begins with the line
// that inherits through it, followed by least or more links, nearest first.
func (t *Tree) Chains(least int) (chains [][]Line) {
	for _, id := range t.Lines() {
		if t.isLink(id) {
			continue
		}
		chain := []Line{id}
		for up := t.lines[id].origin.Line; t.isLink(up); up = t.lines[up].origin.Line {
			chain = append(chain, up)
		}
		if len(chain) > least {
			chains = append(chains, chain)
		}
	}
	return chains
}

// Bypass removes the n nearest links that a line inherits through, and gives it the
// origin of the last one. The caller must have copied their records to the line.
func (t *Tree) Bypass(id Line, n int) {
	for l := t.lines[id]; l != nil && n > 0 && t.isLink(l.origin.Line); n-- {
		link := l.origin.Line
		origin := t.lines[link].origin
		parent := t.lines[origin.Line]
		parent.branches = slices.DeleteFunc(parent.branches, func(b Branch) bool { return b.Line == link })
		delete(t.lines, link)
		t.setOrigin(id, origin)
	}
}
