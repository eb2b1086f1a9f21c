// Package snapshot knows which versions of which disks exist. It does no I/O.
//
// A line is a sequence of versions, numbered by consistency point. A snapshot
// keeps one of them; the head is the one being written. A clone is a new line
// whose origin is a snapshot. A deleted snapshot that is still some line's
// origin is a zombie: nobody can read it, but its records are retained.
//
// Invariants:
//   - A line's number is higher than its origin's, and is never used again.
//   - A line exists only while it has a head, a snapshot or a clone.
//   - No version is ever created in the past, so a range of consistency points
//     that retains nothing now never will.
package snapshot

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"
)

// Line numbers a line, from 1.
type Line uint32

// CP numbers a consistency point, from 1, across all lines.
type CP uint64

const (
	// Head stands for a line's writable version.
	Head CP = Forever - 1
	// Forever ends the range of a reference that is still in place.
	Forever CP = math.MaxInt64
)

// Version is a snapshot or, with CP Head, the writable end of a line.
type Version struct {
	Line Line
	CP   CP
}

// Branch is a line that was cloned from another at a consistency point.
type Branch struct {
	At   CP
	Line Line
}

// ErrNoVersion reports a version that does not exist.
var ErrNoVersion = errors.New("no such version")

type line struct {
	origin   Version  // zero for a line that began empty
	versions []CP     // ascending; Head is last while the line is writable
	branches []Branch // ascending
}

// Tree is the set of all versions. Its methods that only read may be called
// concurrently.
type Tree struct {
	now   CP
	next  Line
	lines map[Line]*line
}

// NewTree returns a tree with no lines, at consistency point 1.
func NewTree() *Tree { return &Tree{now: 1, next: 1, lines: map[Line]*line{}} }

// Copy returns a deep copy, which later changes to t do not affect.
func (t *Tree) Copy() *Tree {
	c := &Tree{now: t.now, next: t.next, lines: make(map[Line]*line, len(t.lines))}
	for id, l := range t.lines {
		c.lines[id] = &line{l.origin, slices.Clone(l.versions), slices.Clone(l.branches)}
	}
	return c
}

// Now returns the consistency point that changes belong to at present.
func (t *Tree) Now() CP { return t.now }

// Advance ends the present consistency point.
func (t *Tree) Advance() { t.now++ }

// NewLine starts an empty line and returns its head.
func (t *Tree) NewLine() Version {
	id := t.next
	t.next++
	t.lines[id] = &line{versions: []CP{Head}}
	return Version{id, Head}
}

// Snapshot keeps the present state of a line's head, and ends the consistency point.
func (t *Tree) Snapshot(id Line) (Version, error) {
	if !t.Exists(Version{id, Head}) {
		return Version{}, ErrNoVersion
	}
	l, v := t.lines[id], Version{id, t.now}
	l.versions = slices.Insert(l.versions, len(l.versions)-1, v.CP)
	t.Advance()
	return v, nil
}

// Clone starts a line that inherits from a snapshot, and returns its head.
func (t *Tree) Clone(origin Version) (Version, error) {
	if origin.CP == Head || !t.Exists(origin) {
		return Version{}, ErrNoVersion
	}
	v := t.NewLine()
	t.setOrigin(v.Line, origin)
	return v, nil
}

// setOrigin records a line as a clone of origin, in the line and in its parent.
func (t *Tree) setOrigin(id Line, origin Version) {
	t.lines[id].origin = origin
	parent, b := t.lines[origin.Line], Branch{origin.CP, id}
	i, _ := slices.BinarySearchFunc(parent.branches, b, compareBranches)
	parent.branches = slices.Insert(parent.branches, i, b)
}

// Delete removes a version. A line that is left with no version and no clone is removed
// too, and so on up through its origins.
func (t *Tree) Delete(v Version) error {
	if !t.Exists(v) {
		return ErrNoVersion
	}
	id, l := v.Line, t.lines[v.Line]
	i, _ := slices.BinarySearch(l.versions, v.CP)
	l.versions = slices.Delete(l.versions, i, i+1)
	for len(l.versions) == 0 && len(l.branches) == 0 {
		delete(t.lines, id)
		parent := t.lines[l.origin.Line]
		if parent == nil {
			break
		}
		i, _ := slices.BinarySearchFunc(parent.branches, Branch{l.origin.CP, id}, compareBranches)
		parent.branches = slices.Delete(parent.branches, i, i+1)
		id, l = l.origin.Line, parent
	}
	return nil
}

func compareBranches(a, b Branch) int {
	return cmp.Or(cmp.Compare(a.At, b.At), cmp.Compare(a.Line, b.Line))
}

// Exists reports whether v is a snapshot or a head. A zombie is neither.
func (t *Tree) Exists(v Version) bool { return len(t.Versions(v.Line, v.CP, v.CP+1)) > 0 }

// Lines returns all lines in order.
func (t *Tree) Lines() []Line { return slices.Sorted(maps.Keys(t.lines)) }

// Origin returns the version that a line was cloned from, if it is a clone.
func (t *Tree) Origin(id Line) (Version, bool) {
	if l := t.lines[id]; l != nil && l.origin.Line != 0 {
		return l.origin, true
	}
	return Version{}, false
}

// Ancestry returns v, the origin of its line, that one's origin, and so on.
func (t *Tree) Ancestry(v Version) []Version {
	var chain []Version
	for ok := true; ok; v, ok = t.Origin(v.Line) {
		chain = append(chain, v)
	}
	return chain
}

// Versions returns a line's snapshots and head in [from, to), in order. The
// caller must not change the result.
func (t *Tree) Versions(id Line, from, to CP) []CP {
	l := t.lines[id]
	if l == nil {
		return nil
	}
	i, _ := slices.BinarySearch(l.versions, from)
	n, _ := slices.BinarySearch(l.versions[i:], to)
	return l.versions[i : i+n]
}

// Branches returns the clones made of a line's versions in [from, to), in
// order. The caller must not change the result.
func (t *Tree) Branches(id Line, from, to CP) []Branch {
	l := t.lines[id]
	if l == nil || len(l.branches) == 0 {
		return nil
	}
	i, _ := slices.BinarySearchFunc(l.branches, Branch{At: from}, compareBranches)
	n, _ := slices.BinarySearchFunc(l.branches[i:], Branch{At: to}, compareBranches)
	return l.branches[i : i+n]
}

// Latest returns a line's last snapshot, zombie or head in [from, to), or 0.
// Two ranges with one start retain the same versions if this is the same.
func (t *Tree) Latest(id Line, from, to CP) (last CP) {
	if v := t.Versions(id, from, to); len(v) > 0 {
		last = v[len(v)-1]
	}
	if b := t.Branches(id, from, to); len(b) > 0 {
		last = max(last, b[len(b)-1].At)
	}
	return last
}

// Retains reports whether a record of a line that holds during [from, to) must be kept.
// t may be an old copy: it then keeps every record that a line or version made since
// could need.
func (t *Tree) Retains(id Line, from, to CP) bool {
	if to > t.now {
		to = Forever // a version may have been made there since
	}
	return id >= t.next || t.Latest(id, from, to) != 0
}

// IsRoot reports whether a line exists and inherits nothing.
func (t *Tree) IsRoot(id Line) bool { return t.lines[id] != nil && t.lines[id].origin.Line == 0 }
