package members

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

// ChangeKind is what something else has done to a device that the pool has open.
type ChangeKind string

// The kinds. Reads and writes may well go on succeeding after any of them.
const (
	Deleted     ChangeKind = "deleted"
	Replaced    ChangeKind = "replaced" // deleted, and another file has its path
	Moved       ChangeKind = "moved"
	Truncated   ChangeKind = "truncated"
	Vanished    ChangeKind = "vanished" // a block device was unplugged
	Overwritten ChangeKind = "overwritten"
)

// Change describes a device that has changed under the pool. Its zero value is no change.
type Change struct {
	Kind           ChangeKind
	Detail, Remedy string
	MovedTo        string // where a Moved device is now, if that is known
}

func (c Change) String() string { return c.Detail + "; " + c.Remedy }

// destroys reports whether the change has already taken data from the device.
func (c Change) destroys() bool { return c.Kind == Truncated || c.Kind == Vanished }

// Watch notices changes to a Set's devices. It is safe for concurrent use, and its zero
// value is ready.
type Watch struct {
	looking sync.Mutex
	last    atomic.Pointer[map[uint64]sighting] // by serial
}

type sighting struct {
	Change
	modifiedNanos int64  // of a file, when its labels were last read
	overwrites    uint64 // see device.Stat
}

func (w *Watch) lastSighting(m Member) sighting {
	if last := w.last.Load(); last != nil {
		return (*last)[m.Serial]
	}
	return sighting{}
}

// ChangeOf returns what the last Look found of a device. It never waits.
func (w *Watch) ChangeOf(m Member) Change { return w.lastSighting(m).Change }

// Look asks the kernel about each device, and logs each new change. A device that has lost
// data is dropped if the others hold everything. One that was only deleted or moved is kept,
// since its copies are good.
//
// It reads only from devices that have just been written to, so it wakes no disk. If it is
// thorough, it also reads the labels of all files, and of any device that was overwritten.
func (w *Watch) Look(s *Set, thorough bool) {
	w.looking.Lock()
	defer w.looking.Unlock()
	l, found := s.Layout(), map[uint64]sighting{}
	for _, m := range l.Members {
		before := w.lastSighting(m)
		if s.media.State(m.ID) != media.Absent {
			found[m.Serial] = look(m, before, thorough, s.media.State(m.ID) >= media.Behind)
		} else if before.destroys() {
			found[m.Serial] = before
		}
	}
	if s.Layout() != l {
		return // the pool itself may have resized or wiped a device meanwhile
	}
	for _, m := range l.Members {
		now := found[m.Serial]
		if now.overwrites > w.lastSighting(m).overwrites {
			// The labels may be whole, as in a restored backup. An error count keeps the warning up even then.
			s.logger.Error("something else has written to a device, or it has gone back to an earlier state", "device", m.Name, "remedy", overwrittenRemedy)
			s.media.NoteWrong(allocator.At(m.ID, 0))
		}
		if now.Kind == "" || now.Kind == w.ChangeOf(m).Kind {
			continue
		}
		s.logger.Error("a device has changed under the pool", "device", m.Name, "change", now.Kind, "detail", now.Detail, "remedy", now.Remedy)
		if now.destroys() {
			// This counts as a failed write. If the pool cannot do without the device, it keeps it.
			_ = s.media.Use(m.ID, func(device.Device) error { return errors.New(now.Detail) })
		}
	}
	w.last.Store(&found)
}

const overwrittenRemedy = "stop whatever else writes to it, then run `dedupvol scrub` and `dedupvol check --repair`"

// look examines one device. labelled says that its labels must be whole.
func look(m Member, before sighting, thorough, labelled bool) sighting {
	stat, known := m.Device.Stat(m.Path)
	now := sighting{overwrites: stat.Overwrites}
	if known {
		now.Change = changeIn(m, stat)
	}
	if now.Kind != "" || !labelled {
		return now
	}
	// A file has its time of modification. Of other devices, only the owner's marks tell.
	isFile, overwritten := known && !stat.Block, before.Kind == Overwritten
	now.modifiedNanos = stat.ModifiedNanos
	touched := now.modifiedNanos != before.modifiedNanos || now.overwrites > before.overwrites
	if touched || thorough && (isFile || overwritten) {
		if !isFile { // another host's writes pass our page cache by
			m.Device.Evict(0, label.AreaBytes)
			m.Device.Evict(m.SizeBytes-2*label.AreaBytes, 2*label.AreaBytes)
		}
		overwritten = !m.isBeingResized() && !m.Intact(m.Device, wire.Format1)
	}
	if overwritten {
		now.Change = Change{Kind: Overwritten, Remedy: overwrittenRemedy,
			Detail: fmt.Sprintf("a label of %s (%s) was overwritten or cannot be read, so its data may be damaged too", m.Name, m.Path)}
	}
	return now
}

// changeIn returns the gravest change that the kernel's figures show.
func changeIn(m Member, stat device.Stat) Change {
	subject := fmt.Sprintf("%s (%s)", m.Name, m.Path)
	remove := fmt.Sprintf("run `dedupvol device remove %s`, after `dedupvol device add` unless the other devices can take its place", m.Name)
	const doomed = ", so the data on it lasts only until the server stops"
	switch {
	case stat.Block && stat.SizeBytes == 0:
		return Change{Kind: Vanished, Detail: subject + " has vanished from the host",
			Remedy: fmt.Sprintf("connect it again and run `dedupvol device online %s`; if the pool has gone read-only, stop the server first", m.Name)}
	case stat.Deleted && stat.Usurped:
		return Change{Kind: Replaced, Detail: subject + " was replaced by another file" + doomed, Remedy: "keep the server running, and " + remove}
	case stat.Deleted:
		return Change{Kind: Deleted, Detail: subject + " was deleted" + doomed, Remedy: "keep the server running, and " + remove}
	case stat.SizeBytes < m.SizeBytes:
		if remove += "; `dedupvol scrub` names what was lost"; stat.Block {
			// Without its far label area it takes no checkpoint, so nothing can be moved off it.
			remove = "give it its size back, restart the server if the pool has gone read-only, and run `dedupvol scrub` and `dedupvol check --repair`"
		}
		return Change{Kind: Truncated, Detail: fmt.Sprintf("%s was truncated to less than its %v", subject, fault.Size(m.SizeBytes)), Remedy: remove}
	case stat.MovedTo != "":
		return Change{Kind: Moved, MovedTo: stat.MovedTo, Detail: fmt.Sprintf("%s was moved to %s, where the next start would not find it", subject, stat.MovedTo),
			Remedy: fmt.Sprintf("move it back, or run `dedupvol device online %s`", m.Name)}
	case !stat.AtPath:
		return Change{Kind: Moved, Detail: subject + " was moved, and the next start would not find it",
			Remedy: fmt.Sprintf("put it back, or run `dedupvol device online %s PATH` with its present path", m.Name)}
	}
	return Change{}
}

// isBeingResized reports whether m's device still has the label of its former size.
func (m Member) isBeingResized() bool {
	found, err := label.Read(assumedSize{m.Device, m.SizeBytes})
	return err == nil && found.Serial == m.Serial && found.SizeBytes != m.SizeBytes
}

// assumedSize keeps label.Read from calling the device's Size, after which a truncated
// file refuses writes to its far end.
type assumedSize struct {
	device.Device
	bytes int64
}

func (d assumedSize) Size() (int64, error) { return d.bytes, nil }
