package pool

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
)

// simAdmin is the naive twin of the access rules, the volumes' read-only flags, limits and notes,
// and the history of commands.
type simAdmin struct {
	restricted bool
	rules      map[Rule]bool
	serving    map[catalog.Identity]Serving // of volumes that are gone too
	notes      map[catalog.Identity]Note
	commands   []string // each entry's arguments
}

func (a simAdmin) copy() simAdmin {
	c := simAdmin{a.restricted, map[Rule]bool{}, map[catalog.Identity]Serving{}, map[catalog.Identity]Note{}, slices.Clone(a.commands)}
	maps.Copy(c.rules, a.rules)
	maps.Copy(c.serving, a.serving)
	maps.Copy(c.notes, a.notes)
	return c
}

// differs says in what the pool is not like a, or returns "".
func (a simAdmin) differs(p *Pool) string {
	policy := p.Policy()
	if policy.Restricted != a.restricted || len(policy.Rules) != len(a.rules) || slices.ContainsFunc(policy.Rules, func(r Rule) bool { return !a.rules[r] }) {
		return fmt.Sprintf("the rules are %+v; want %v, %v", policy, a.restricted, a.rules)
	}
	for _, v := range p.catalog().Volumes(false) {
		if want := a.serving[v.Identity]; v.Serving != want || v.WriteProtected() != want.ReadOnly {
			return fmt.Sprintf("%s is served with %+v, protected %v; want %+v", v.Name, v.Serving, v.WriteProtected(), want)
		}
		if want := a.notes[v.Identity]; v.Note != want {
			return fmt.Sprintf("%s has the note %q; want %q", v.Name, v.Note, want)
		}
	}
	if got := p.History(); !slices.EqualFunc(got, a.commands, func(c Command, arguments string) bool { return c.Arguments == arguments }) {
		return fmt.Sprintf("the history is %v; want %q", got, a.commands)
	}
	return ""
}

// administer makes a change in the pool and, if it works, in s.admin. None of these may be
// refused for lack of space.
func (s *sim) administer(what string, call func() error, effect func(*simAdmin), expected ...error) bool {
	s.logf("%s", what)
	after := s.admin.copy()
	effect(&after)
	if !s.succeeded(call(), expected...) {
		s.adminInDoubt = &after
		return false
	}
	s.admin = after
	s.model.flush()
	s.stats.adminChanges++
	return true
}

func (s *sim) changeAdmin() {
	p, name := s.pool, s.name("x")
	rule := Rule{Client: pick(s, []Client{"cert:a", "cert:b", "user:c"}), Glob: pick(s, []string{"v1*", "*"}), ReadOnly: s.chance(2)}
	switch n := s.random.IntN(8); {
	case n == 2:
		s.setNote(pick(s, s.model.volumes()), Note(name))
	case n < 2:
		s.administer("record "+name, func() error { return p.RecordCommand(Command{Arguments: name}) }, func(a *simAdmin) { a.commands = append(a.commands, name) })
	case n == 3:
		s.setServing(pick(s, s.model.volumes()), Serving{Limits: Limits{MaxIOPS: s.random.Int64N(3), MaxRateBytes: s.random.Int64N(3) << 30}})
	case n == 4:
		s.protect(pick(s, s.model.volumes()))
	case n == 5 && s.admin.restricted && len(s.admin.rules) == 0:
		s.administer("open access", p.OpenAccess, func(a *simAdmin) { a.restricted = false })
	case n < 7 && len(s.admin.rules) > 0:
		client := p.Policy().Rules[0].Client
		s.administer("revoke "+string(client), func() error {
			_, err := p.Revoke(client, "")
			return err
		}, func(a *simAdmin) { maps.DeleteFunc(a.rules, func(r Rule, _ bool) bool { return r.Client == client }) })
	default:
		s.administer(fmt.Sprint("grant ", rule), func() error { return p.Grant(rule) }, func(a *simAdmin) {
			delete(a.rules, Rule{Client: rule.Client, Glob: rule.Glob, ReadOnly: !rule.ReadOnly})
			a.restricted, a.rules[rule] = true, true
		})
	}
}

func (s *sim) setServing(volume string, serving Serving) bool {
	v, _ := s.pool.catalog().Volume(volume) // the model has it
	return s.administer(fmt.Sprint("set ", volume, " ", serving), func() error {
		return s.pool.SetServing(volume, func(old *Serving) { *old = serving })
	}, func(a *simAdmin) { a.serving[v.Identity] = serving })
}

func (s *sim) noteOf(volume string) Note {
	v, _ := s.pool.catalog().Volume(volume) // the model has it
	return s.admin.notes[v.Identity]
}

func (s *sim) setNote(volume string, note Note) {
	v, _ := s.pool.catalog().Volume(volume) // the model has it
	s.administer(fmt.Sprint("note ", volume, " ", note), func() error {
		return s.pool.ReplaceNote(volume, s.noteOf(volume), note)
	}, func(a *simAdmin) { a.notes[v.Identity] = note }, ErrNoSpace)
}

// protect makes a volume read-only under a client, and either undoes that or cuts the power.
// So the other steps never meet a read-only volume.
func (s *sim) protect(volume string) {
	d, err := s.pool.OpenDisk(volume)
	if !s.succeeded(err) {
		return
	}
	defer func() { s.succeeded(d.Close()) }()
	if !s.setServing(volume, Serving{ReadOnly: true}) {
		return
	}
	data, off := render([]token{1, 2, 3, 4, 5, 6, 7, 8}), int64(simFirstSector*sectorBytes)
	_, err = d.WriteAt(data, off)
	for _, err := range []error{err, d.Trim(off, BlockSize), d.WriteZeroes(off, 1), s.pool.ResizeVolume(context.Background(), volume, BlockSize)} {
		if !errors.Is(err, ErrReadOnly) {
			s.failf("a change to the read-only %s gives %v", volume, err)
		}
	}
	if d.TryWriteAt(data, off) || d.TryWriteBlocks([]core.BlockWrite{{Data: data, Offset: off}, {Data: data, Offset: off + BlockSize}}) > 0 {
		s.failf("the read-only %s takes a write that does not wait", volume)
	}
	if s.chance(4) {
		s.machine.Cut()
	} else {
		s.setServing(volume, Serving{})
	}
}

// verifyAdmin follows a recovery. It leaves all volumes writable, and without a quota.
func (s *sim) verifyAdmin() {
	if s.adminInDoubt != nil && s.adminInDoubt.differs(s.pool) == "" {
		s.admin = *s.adminInDoubt
	}
	s.adminInDoubt = nil
	if difference := s.admin.differs(s.pool); difference != "" {
		s.failf("%s", difference)
	}
	for _, v := range s.pool.Volumes() {
		if v.ReadOnly {
			s.stats.readOnlyCrashes++
		}
		if v.ReadOnly || v.QuotaBytes > 0 {
			s.setServing(v.Name, Serving{})
		}
	}
}
