// Package scatter notices the ranges of volumes that are used in sequence and lie scattered,
// so that they can be laid out again, and measures how scattered each volume is.
//
// Invariant: what it knows is a hint. It is not stored, and its memory is bounded.
package scatter

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/clock"
	"dedupvol/snapshot"
)

const (
	// ZoneBytes is the unit in which scattered ranges of a volume are noted.
	ZoneBytes = 64 << 20
	// maxZones bounds the list. What does not fit is noted when it is next read.
	maxZones = 16 << 10
	// judgedBytes is how much of a scan is judged at a time.
	judgedBytes = 256 << 10
	// leastWrittenBytes is how far a volume must have been written in sequence to be noted.
	leastWrittenBytes = 1 << 20
)

// Zone is a range of a volume that is used in sequence and lies scattered.
type Zone struct {
	Line   snapshot.Line
	Offset int64
}

// Volumes is the catalog, as the core lends it.
type Volumes interface {
	WithCatalog(use func(*catalog.Catalog))
	HeadOf(snapshot.Line) (ancestry blockmap.Ancestry, sizeBytes int64, ok bool)
}

// Zones lists the zones in the order in which they were noted. It is safe for concurrent
// use once its exported fields are set.
type Zones struct {
	Map     *blockmap.Map
	Volumes Volumes
	Clock   clock.Clock
	// Wanted reports whether scattered zones are to be laid out.
	Wanted func() bool

	lastWriter atomic.Uint32 // the line of the last write in sequence

	mu    sync.Mutex
	order []Zone
	noted map[Zone]time.Time // when each was last noted
}

// AutoDefrag reports whether scattered zones are to be laid out.
func (z *Zones) AutoDefrag() bool { return z.Wanted() }

func (z *Zones) note(zone Zone) {
	if !z.Wanted() {
		return
	}
	z.mu.Lock()
	defer z.mu.Unlock()
	if _, known := z.noted[zone]; !known {
		if len(z.order) == maxZones {
			return
		}
		if z.order = append(z.order, zone); z.noted == nil {
			z.noted = map[Zone]time.Time{}
		}
	}
	z.noted[zone] = z.Clock.Now()
}

// TakeZone removes and returns the first noted zone that no client has used for at least quiet.
func (z *Zones) TakeZone(quiet time.Duration) (Zone, bool) {
	z.mu.Lock()
	defer z.mu.Unlock()
	now := z.Clock.Now()
	i := slices.IndexFunc(z.order, func(zone Zone) bool { return now.Sub(z.noted[zone]) >= quiet })
	if i < 0 {
		return Zone{}, false
	}
	zone := z.order[i]
	z.order = slices.Delete(z.order, i, i+1)
	delete(z.noted, zone)
	return zone, true
}

// Tracker follows how one client uses a volume.
type Tracker struct {
	zones *Zones
	line  snapshot.Line
	// The latest writes in sequence went from writtenFrom to written.
	writtenFrom, written atomic.Int64
	// scanned is how the last scannedBytes of the client's scan lie.
	scanned      Fragments
	scannedBytes int64
}

// Track returns a Tracker for the volume that is written in a line. A snapshot's reader
// gives its volume's line, since that has mostly the same blocks.
func (z *Zones) Track(line snapshot.Line) *Tracker { return &Tracker{zones: z, line: line} }

// NoteWrite notices a volume that is written in sequence, in small pieces, with other
// volumes' writes in between. It is safe for concurrent use.
func (t *Tracker) NoteWrite(off, length int64) {
	if t.written.Swap(off+length) != off {
		t.writtenFrom.Store(off)
		return
	}
	line := uint32(t.line)
	if t.zones.lastWriter.Swap(line) != line && length < shortFragmentBytes && off-t.writtenFrom.Load() >= leastWrittenBytes {
		t.zones.note(Zone{t.line, off &^ (ZoneBytes - 1)})
	}
}

// NoteRead adds a read to the client's scan. inOrder says that it began where the last one
// ended. Calls must not overlap with each other or with EndScan.
func (t *Tracker) NoteRead(off, length int64, read Fragments, inOrder bool) {
	if !inOrder { // what lies before it is unknown
		t.scanned.last = read.first
	}
	t.scanned.extend(read)
	if t.scannedBytes += length; t.scannedBytes >= judgedBytes {
		if t.scanned.areShort() {
			t.zones.note(Zone{t.line, off &^ (ZoneBytes - 1)})
		}
		t.EndScan()
	}
}

// EndScan forgets the reads so far.
func (t *Tracker) EndScan() { t.scanned, t.scannedBytes = Fragments{}, 0 }
