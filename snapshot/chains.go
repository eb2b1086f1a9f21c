package snapshot

import "slices"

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
