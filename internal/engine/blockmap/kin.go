package blockmap

import (
	"slices"

	"dedupvol/snapshot"
)

// The versions that see one entry are connected in the tree of versions. So to find the entries
// that a version shares with none of its relatives, only the nearest in each direction is needed.

// Scope selects the entries that Of sees, that were made in (After, UpTo], and that none
// of Others sees.
type Scope struct {
	Of          Ancestry
	After, UpTo snapshot.CP
	Others      []Relative
}

// Relative is a version whose history parts from another's at Fork. They can share only
// entries that are as old as that.
type Relative struct {
	Ancestry Ancestry
	Fork     snapshot.CP
}

// SameAs reports whether two scopes of one version select the same entries.
func (s Scope) SameAs(other Scope) bool {
	return s.After == other.After && s.UpTo == other.UpTo && slices.EqualFunc(s.Others, other.Others, func(a, b Relative) bool { return a.Ancestry[0] == b.Ancestry[0] })
}

// Kin is some versions, which need not exist any more. The zero value is empty.
type Kin struct {
	lines map[snapshot.Line]*kinLine
	order []snapshot.Line // in which they were added
}

type kinLine struct {
	origins Ancestry
	points  []snapshot.CP // ascending
}

// Add puts a version into the set.
func (s *Kin) Add(a Ancestry) {
	l := s.lines[a[0].Line]
	if l == nil {
		if s.lines == nil {
			s.lines = map[snapshot.Line]*kinLine{}
		}
		l = &kinLine{origins: a[1:]}
		s.lines[a[0].Line], s.order = l, append(s.order, a[0].Line)
	}
	i, _ := slices.BinarySearch(l.points, a[0].CP)
	l.points = slices.Insert(l.points, i, a[0].CP)
}

// Lines returns in how many lines the set has versions.
func (s *Kin) Lines() int { return len(s.order) }

// AddFrom puts a version of a tree into the set.
func (s *Kin) AddFrom(tree *snapshot.Tree, v snapshot.Version) {
	if s.lines[v.Line] != nil {
		s.Add(Ancestry{v}) // the line's origins are known
	} else {
		s.Add(tree.Ancestry(v))
	}
}

// Scope returns the scope of the entries made in (after, upTo] that a version sees, and
// that no member of the set sees.
func (s *Kin) Scope(of Ancestry, after, upTo snapshot.CP) Scope {
	return s.WideScope(of, after, upTo, len(s.order))
}

// WideScope returns a scope that includes Scope's, at a cost that does not grow with the set. It
// heeds the version's ancestors, and of its other relatives only those in the last lines added.
func (s *Kin) WideScope(of Ancestry, after, upTo snapshot.CP, lines int) Scope {
	scope := Scope{Of: of, After: after, UpTo: upTo}
	reach := make(map[snapshot.Line]snapshot.CP, len(of))
	for _, v := range of {
		reach[v.Line] = v.CP
		// A member that is an ancestor sees all of the version's entries that are as old as itself.
		if before, _ := s.around(v.Line, v.CP); before > scope.After {
			scope.After = before
		}
	}
	for _, id := range slices.Backward(s.order[max(0, len(s.order)-lines):]) { // later ones are likely to be closer
		if _, next := s.around(id, reach[id]); next != 0 {
			other := append(Ancestry{{Line: id, CP: next}}, s.lines[id].origins...)
			if fork := s.nearFork(other, reach); fork > scope.After {
				scope.Others = append(scope.Others, Relative{other, fork})
			}
		}
	}
	return scope
}

// around returns a line's last member up to a point, and its first after that. 0 stands for none.
func (s *Kin) around(id snapshot.Line, at snapshot.CP) (before, next snapshot.CP) {
	if l := s.lines[id]; l != nil {
		i, _ := slices.BinarySearch(l.points, at+1)
		if i > 0 {
			before = l.points[i-1]
		}
		if i < len(l.points) {
			next = l.points[i]
		}
	}
	return before, next
}

// nearFork returns the point at which a member's history parts from that of a version, which
// sees each line as far as reach says. It returns 0 if they are not related, or if another
// member lies between them.
func (s *Kin) nearFork(member Ancestry, reach map[snapshot.Line]snapshot.CP) snapshot.CP {
	for i, v := range member {
		if _, next := s.around(v.Line, reach[v.Line]); i > 0 && next != 0 && next <= v.CP {
			return 0
		}
		if at, common := reach[v.Line]; common {
			return min(at, v.CP)
		}
	}
	return 0
}
