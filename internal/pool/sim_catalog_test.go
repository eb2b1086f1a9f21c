package pool

import (
	"context"
	"fmt"
	"strings"

	"dedupvol/internal/engine/catalog"
)

// attempt makes a catalog change in the pool and, if it works, in the model.
func (s *sim) attempt(what string, call func() error, effect func(model), refusals ...error) {
	s.logf("%s", what)
	before := s.catalogShape()
	ok := s.succeeded(call(), append(refusals, ErrBusy)...)
	if ok || !s.stopped() && s.catalogShape() != before {
		effect(s.model)
		s.model.flush()
	} else if s.broken {
		s.doubt, s.before = s.model.copy(), before
		effect(s.doubt)
	}
}

func (s *sim) changeCatalog() {
	p := s.pool
	switch n := s.random.IntN(12); {
	case len(s.model) == 0 || n == 0 && len(s.model) < simMaxImages:
		name := s.name("v")
		s.attempt("create "+name, func() error { return p.CreateVolume(name, simVolumeSectors*sectorBytes) }, func(m model) {
			m[name] = newImage(simVolumeSectors)
		}, ErrNoSpace)
	case n == 1:
		s.resize(pick(s, s.model.volumes()), simVolumeSectors-s.random.IntN(80*blockSectors))
	case n == 2:
		s.rename(pick(s, s.model.volumes()), s.name("v"))
	case n == 3 && len(s.model) < simMaxImages && s.chance(2):
		s.cloneVolume(pick(s, s.model.volumes()), s.name("v"))
	default:
		s.changeHistory()
	}
}

func (s *sim) changeHistory() {
	p, volume, snapshots := s.pool, pick(s, s.model.volumes()), s.model.snapshots()
	n, roomy := s.random.IntN(12), len(s.model) < simMaxImages
	if n == 0 || !roomy && len(snapshots) == 0 {
		keep := s.keeping(catalog.VolumeDeleted, volume)
		s.attempt("delete "+volume, func() error { return p.DeleteVolume(volume, true) }, func(m model) {
			keep(m)
			m.drop(volume)
		})
		return
	}
	if len(snapshots) == 0 || n < 5 && roomy {
		s.snapshot(volume, s.name("s"))
		return
	}
	export := pick(s, snapshots)
	volume, name, _ := strings.Cut(export, "@")
	switch {
	case n < 7 && roomy:
		clone := s.name("v")
		s.attempt("clone "+export+" "+clone, func() error { return p.Clone(volume, name, clone) }, func(m model) { m[clone] = m[export].clone() }, ErrNoSpace)
	case n == 7 || n == 8:
		s.rollBack(volume, name)
	default:
		s.deleteSnapshot(volume, name)
	}
}

func (s *sim) resize(name string, sectors int) {
	if sectors == len(s.model[name].sectors) {
		return
	}
	keep := s.keeping(catalog.Shrunk, name)
	s.attempt(fmt.Sprint("resize ", name, " ", sectors), func() error {
		return s.pool.ResizeVolume(context.Background(), name, int64(sectors)*sectorBytes)
	}, func(m model) {
		kept := m[name].sectors
		if last := sectors / blockSectors; sectors < len(kept) {
			if keep(m); sectors%blockSectors != 0 { // its end is zeroed
				m[name].stamps[last] = &stamp{last, m[name].author}
			}
		}
		m[name].sectors = make([]token, sectors)
		copy(m[name].sectors, kept)
	}, ErrNoSpace)
}

// cloneVolume makes a volume from the present content of another, and perhaps a larger one.
func (s *sim) cloneVolume(source, name string) {
	sectors := len(s.model[source].sectors)
	if s.chance(2) {
		sectors = simVolumeSectors
	}
	s.attempt(fmt.Sprint("clone ", source, " ", name, " ", sectors), func() error {
		return s.pool.MakeVolume(Recipe{Name: name, SizeBytes: int64(sectors) * sectorBytes, Source: source, SourceNote: s.noteOf(source)})
	}, func(m model) {
		clone := m[source].clone()
		clone.sectors = append(clone.sectors, make([]token, sectors-len(clone.sectors))...)
		m[name] = clone
	}, ErrNoSpace)
}

func (s *sim) rename(from, to string) {
	s.attempt("rename "+from+" "+to, func() error { return s.pool.RenameVolume(from, to) }, func(m model) { m.rename(from, to) }, ErrNoSpace)
}

func (s *sim) snapshot(volume, name string) {
	s.attempt("snapshot "+volume+"@"+name, func() error {
		_, err := s.pool.CreateSnapshot(volume, name)
		return err
	}, func(m model) { m[volume+"@"+name] = m[volume].copy() }, ErrNoSpace)
}

func (s *sim) rollBack(volume, name string) {
	keep := s.keeping(catalog.RolledBack, volume)
	s.attempt("rollback "+volume+"@"+name, func() error { return s.pool.Rollback(volume, name) }, func(m model) {
		keep(m)
		m[volume] = m[volume+"@"+name].copy()
	})
}

func (s *sim) deleteSnapshot(volume, name string) {
	keep := s.keeping(catalog.SnapshotDeleted, volume+"@"+name)
	s.attempt("delete "+volume+"@"+name, func() error { return s.pool.DeleteSnapshot(volume, name) }, func(m model) {
		keep(m)
		delete(m, volume+"@"+name)
	})
}
