package pool

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
)

// keptPrefix begins the names under which the model has what the pool keeps. They sort by age.
const keptPrefix = "~"

// simLoss says how something came to be kept.
type simLoss struct {
	cause  catalog.Cause
	export string
}

// kept returns the names of the model's kept volumes, oldest first.
func (m model) kept() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(name string) bool { return !strings.HasPrefix(name, keptPrefix) || strings.Contains(name, "@") })
}

func (m model) drop(volume string) {
	for _, name := range m.family(volume) {
		delete(m, name)
	}
}

func (m model) rename(from, to string) {
	for _, name := range m.family(from) {
		m[to+name[len(from):]] = m[name]
		delete(m, name)
	}
}

// keeping returns the effect by which a model keeps what a change is about to take, if the pool does.
func (s *sim) keeping(cause catalog.Cause, export string) func(model) {
	if s.losses == nil {
		return func(model) {}
	}
	s.serial++
	name := fmt.Sprintf("%s%09d", keptPrefix, s.serial)
	s.losses[name] = simLoss{cause, export}
	return func(m model) {
		if cause == catalog.VolumeDeleted {
			m.rename(export, name)
		} else {
			m[name] = m[export].clone()
		}
	}
}

// undoOften has the pool keep deletions for some steps, which destroy and bring back. A crash
// ends that too, so the other steps never meet a kept volume.
func (s *sim) undoOften() {
	s.logf("keep deletions")
	if s.losses = map[string]simLoss{}; !s.succeeded(s.pool.SetKeepDeleted(1000 * time.Hour)) {
		return
	}
	for i := 0; i < 12 && !s.stopped(); i++ {
		s.noteShortage()
		switch n, kept := s.random.IntN(12), s.model.kept(); {
		case len(kept) > 0 && (n < 4 || len(s.model.names()) == 0):
			s.undelete(pick(s, kept))
		case len(s.model.names()) == 0:
			i = 12
		case n < 6:
			s.useDisk()
		case n == 6:
			s.resize(pick(s, s.model.volumes()), simVolumeSectors-s.random.IntN(80*blockSectors))
		case n == 7:
			s.winSpace()
		default:
			s.changeHistory()
		}
		if s.noteShortage(); !s.stopped() {
			s.verifyKept()
		}
	}
	if !s.stopped() && s.chance(3) {
		s.machine.Cut()
	}
	s.endUndo()
}

// winSpace does the work that would free a kept volume's blocks if it took them for dead.
func (s *sim) winSpace() {
	s.logf("merge and clean")
	ctx := context.Background()
	_, err := run(ctx, s.pool, jobs.Unlisted, nil, func(job *jobs.Job) (GCReport, error) { return s.pool.cleaner.GC(job, false) })
	s.succeeded(err, ErrNoSpace)
}

// noteShortage allows the pool to give up kept volumes from now on, if it is short of space.
func (s *sim) noteShortage() {
	p := s.pool.stores
	s.shortage = s.shortage || p.Space.Available() <= p.Accounts.Reserves().Floor(space.Writing)+space.LogSegments
}

// verifyKept wants the pool to list what the model keeps, but for the oldest after a shortage.
func (s *sim) verifyKept() {
	listed, kept := s.pool.Deleted(), s.model.kept()
	for ; s.shortage && len(kept) > len(listed); kept = kept[1:] {
		s.model.drop(kept[0])
	}
	if !slices.EqualFunc(listed, kept, func(d DeletedInfo, name string) bool {
		return simLoss{d.Cause, d.Name} == s.losses[name] && d.SizeBytes == s.model[name].size() && d.Snapshots == len(s.model.family(name))-1
	}) {
		s.failf("the pool keeps %+v; want %v of %v", listed, kept, s.losses)
	}
}

// undelete brings a kept volume back, in its place or under a new name, and reads all of it.
func (s *sim) undelete(kept string) {
	loss, id := s.losses[kept], s.pool.Deleted()[slices.Index(s.model.kept(), kept)].ID
	volume, newName := loss.export, ""
	if present := s.model[volume] != nil; loss.cause == catalog.SnapshotDeleted || present == (loss.cause == catalog.VolumeDeleted) || s.chance(3) {
		volume = s.name("v")
		newName = volume
	}
	effect := func(m model) { m.rename(kept, volume) }
	if s.model[volume] != nil {
		keep := s.keeping(catalog.Replaced, volume)
		effect = func(m model) {
			keep(m)
			m[kept].author = m[volume].author
			m.rename(kept, volume)
		}
	}
	refusals := []error{}
	if s.shortage {
		refusals = append(refusals, ErrNotFound)
	}
	s.attempt(fmt.Sprint("undelete ", id, " ", newName), func() error {
		_, err := s.pool.Undelete(id, newName)
		return err
	}, effect, refusals...)
	if !s.stopped() && s.model[kept] == nil {
		s.stats.undeletions++
		s.verifyContent(false)
	}
}

// endUndo undeletes some of what is kept, and has the pool keep nothing any more.
func (s *sim) endUndo() {
	if s.losses == nil || s.stopped() {
		return
	}
	s.verifyKept()
	if kept := s.model.kept(); len(kept) > 0 && !s.stopped() {
		s.noteShortage()
		s.undelete(pick(s, kept))
	}
	if s.stopped() {
		return
	}
	s.logf("keep no deletions")
	if s.shortage = true; !s.succeeded(s.pool.SetKeepDeleted(0)) {
		return
	}
	if n := len(s.pool.catalog().Kept()); n > 0 {
		s.failf("%d volumes are still kept", n)
	}
	for _, name := range s.model.kept() {
		s.model.drop(name)
	}
	s.losses, s.shortage = nil, false
}
