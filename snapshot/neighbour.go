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
