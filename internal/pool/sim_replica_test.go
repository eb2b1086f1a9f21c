package pool

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"iter"
	"math"
	"slices"
	"strings"
)

// simBackup is a second pool, on a machine of its own, to which the simulation replicates.
type simBackup struct {
	*sim // only for its machine, disks, options and pool
	// offered has the content of every snapshot that it was ever offered, by the snapshot's
	// name, which the simulation never uses twice.
	offered map[string]*modelImage
	// kept names the snapshots that it had after the last run.
	kept map[string]bool
}

// simLink is one end of a link whose two sides take turns, so that the seed decides everything.
type simLink struct {
	in, out *bytes.Buffer
	left    *int        // how many more bytes the link carries; negative once it has ended
	wait    func() bool // lets the other side run, and reports whether that has not ended
}

func (l simLink) Write(p []byte) (int, error) {
	n, _ := l.out.Write(p[:max(0, min(len(p), *l.left))])
	if *l.left -= len(p); *l.left < 0 {
		return n, io.ErrClosedPipe
	}
	return n, nil
}

func (l simLink) Read(p []byte) (int, error) {
	for l.in.Len() == 0 && *l.left >= 0 && l.wait() {
	}
	return l.in.Read(p)
}

// converse runs a replication between two pools, over a link that carries so many bytes.
func converse(first, second *Pool, r ReplicationRequest, linkBytes int) (ReplicationReport, error) {
	var there, back bytes.Buffer
	ctx := context.Background()
	resume, stop := iter.Pull(func(yield func(bool) bool) {
		_ = second.ServeRemote(ctx, simLink{&there, &back, &linkBytes, func() bool { return yield(true) }}, RemoteLimits{}, nil)
	})
	defer stop()
	return first.Replicate(ctx, simLink{&back, &there, &linkBytes, func() bool {
		waiting := there.Len() == 0
		_, running := resume()
		if running && waiting && back.Len() == 0 && linkBytes >= 0 {
			panic("each side of a replication waits for the other")
		}
		return running
	}}, r, nil)
}

// replicate brings the snapshots to the backup pool, while the link or that pool may fail too.
func (s *sim) replicate() {
	if s.backup == nil {
		s.backup = &simBackup{sim: newSim(s.random.Uint64()), offered: map[string]*modelImage{}}
		s.backup.serving = false
		s.reopenBackup()
	}
	b := s.backup
	for _, export := range s.model.snapshots() {
		b.offered[export[strings.Index(export, "@")+1:]] = s.model[export].copy()
	}
	r, linkBytes := ReplicationRequest{All: true, Pull: s.chance(2), Prune: !s.chance(4), Verify: s.chance(4)}, math.MaxInt
	switch s.random.IntN(4) {
	case 0:
		linkBytes = s.random.IntN(1 << (10 + s.random.IntN(10)))
	case 1:
		b.haltAfter(1 + s.random.IntN(30))
	}
	s.logf("replicate %+v over %d bytes", r, linkBytes)
	first, second := s.pool, b.pool
	if r.Pull {
		first, second = second, first
	}
	report, err := converse(first, second, r, linkBytes)
	s.logf("  -> %+v, %v", report, err)
	b.machine.CutAfter(0)
	excused, whole := s.troubled || s.machine.Down() || b.machine.Down(), err == nil
	for _, v := range report.Volumes {
		if whole = whole && v.Error == ""; len(v.Differing) > 0 || v.Error != "" && !excused && !strings.Contains(v.Error, "the pool is full") {
			s.failf("replicating %+v", v)
		}
	}
	if err != nil && !excused && report.SentBytes+report.ReceivedBytes+1<<20 < int64(linkBytes) {
		s.failf("replicating: %v", err)
	}
	if s.broken = s.troubled && !whole; whole {
		s.stats.replications++
	} else {
		s.stats.cutReplications++
	}
	if b.machine.Down() || s.chance(3) {
		b.crash()
		s.reopenBackup()
	}
	if s.failure == nil {
		s.verifyBackup(r.Prune, whole)
	}
}

func (s *sim) reopenBackup() {
	var err error
	if s.backup.pool, err = Open(s.backup.members(), s.backup.options); err != nil {
		s.failf("opening the backup pool: %v", err)
	}
}

// verifyBackup wants only whole snapshots there, none lost unless it was pruned, and after a
// whole run all of the model's.
func (s *sim) verifyBackup(pruned, whole bool) {
	b, there := s.backup, map[string]bool{}
	for _, v := range b.pool.Volumes() {
		snapshots, _ := b.pool.Snapshots(v.Name)
		for i, info := range snapshots {
			there[info.Name], there[v.Name+"@"+info.Name] = true, true
			s.compareBackup(v.Name+"@"+info.Name, b.offered[info.Name])
			if i == len(snapshots)-1 {
				s.compareBackup(v.Name, b.offered[info.Name])
			} else if whole && pruned && len(s.model.family(v.Name)) > 1 && s.model[v.Name+"@"+info.Name] == nil {
				s.failf("%s@%s was not pruned", v.Name, info.Name)
			}
		}
	}
	for _, export := range s.model.snapshots() {
		if name := export[strings.Index(export, "@")+1:]; whole && !there[export] || b.kept[name] && !there[name] {
			s.failf("the backup pool lacks %s", export)
		}
	}
	for name := range b.kept {
		if !pruned && !there[name] && !strings.Contains(name, "@") {
			s.failf("the backup pool has lost %s", name)
		}
	}
	if b.kept = there; s.chance(4) {
		if report, err := b.pool.Check(context.Background(), false); err != nil || len(report.Findings) > 0 {
			s.failf("check of the backup pool: %+v (%v)", report.Findings, err)
		}
	}
}

func (s *sim) compareBackup(export string, want *modelImage) {
	err := s.backup.pool.withDisks([]string{export}, func(d []*Disk) error {
		if size, _ := d[0].Size(); want == nil || size != want.size() {
			return fmt.Errorf("it has %d bytes, and was never offered so", size)
		}
		s.buffer = slices.Grow(s.buffer[:0], int(want.size()))
		data := s.buffer[:want.size()-simFirstSector*sectorBytes]
		if _, err := d[0].ReadAt(data, simFirstSector*sectorBytes); err != nil {
			return err
		}
		return want.observe(simFirstSector, data, false)
	})
	if err != nil {
		s.failf("%s in the backup pool: %v", export, err)
	}
}
