package media

import (
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/store/wire"
)

// Errors counts a device's failures. The pool keeps them until they are cleared.
type Errors struct {
	Read     uint64 `json:"read_errors"`
	Write    uint64 `json:"write_errors"`
	Checksum uint64 `json:"checksum_errors"`
}

// Health is what is known of how a device behaves.
type Health struct {
	Errors
	// Mended counts its bad copies that were written again since the pool was opened.
	Mended uint64
	// Lost is why the pool last went on without it, or nil.
	Lost error
	// Slow says that it answers far more slowly than it used to, and than its kind does.
	// Lag is how long the last late answer took.
	Slow bool
	Lag  time.Duration
	// Full says that a write is waiting for room in the storage under it.
	Full bool
}

// health outlasts the times when its device is out.
type health struct {
	avoided atomic.Bool  // a copy of pace.suspect, for readers
	seeks   atomic.Bool  // it is of the slow class
	full    atomic.Int32 // how many writes wait for room

	mu      sync.Mutex
	errors  Errors
	mended  uint64
	lost    error
	pace    pace
	unknown wire.Unknown
}

func (h *health) update(change func(*health)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(h)
	h.avoided.Store(h.pace.suspect())
}

func (s *Set) healthOf(id allocator.DeviceID) *health {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.health[id] == nil {
		if s.health == nil {
			s.health = map[allocator.DeviceID]*health{}
		}
		s.health[id] = new(health)
	}
	return s.health[id]
}

// Health describes a device, also one that is out.
func (s *Set) Health(id allocator.DeviceID) Health {
	h := s.healthOf(id)
	h.mu.Lock()
	defer h.mu.Unlock()
	return Health{h.errors, h.mended, h.lost, h.pace.slow, h.pace.lag, h.full.Load() > 0}
}

func (e *Errors) add(more Errors) {
	e.Read, e.Write, e.Checksum = e.Read+more.Read, e.Write+more.Write, e.Checksum+more.Checksum
}

func (s *Set) count(h *health, more Errors) {
	h.update(func(h *health) { h.errors.add(more) })
	if s.Counted != nil {
		s.Counted()
	}
}

// NoteWrong counts bytes that were read from an address and failed their checksum.
func (s *Set) NoteWrong(at allocator.Address) { s.count(s.healthOf(at.Device()), Errors{Checksum: 1}) }

// Clear forgets a device's errors, and accepts its present speed as its usual one.
func (s *Set) Clear(id allocator.DeviceID) {
	s.healthOf(id).update(func(h *health) {
		h.errors = Errors{}
		h.pace.accept()
	})
}

// Record is what the manifest keeps of a device's health.
type Record struct {
	id      allocator.DeviceID
	errors  Errors
	usual   [operations]lateness
	unknown wire.Unknown
}

// Fields lists a Record's fields.
func (r *Record) Fields(f *wire.Fields) {
	wire.Int(f, 1, &r.id)
	wire.Int(f, 2, &r.errors.Read)
	wire.Int(f, 3, &r.errors.Write)
	wire.Int(f, 4, &r.errors.Checksum)
	wire.Int(f, 5, &r.usual[reading])
	wire.Int(f, 6, &r.usual[writing])
	wire.Int(f, 7, &r.usual[syncing])
	r.unknown.Keep(f)
}

// Record returns what is to be stored of a device.
func (s *Set) Record(id allocator.DeviceID) (r Record) {
	s.healthOf(id).update(func(h *health) { r = Record{id, h.errors, h.pace.usual, h.unknown} })
	return r
}

// Restore adds what was stored of a device to what has been seen since the opening.
func (s *Set) Restore(r Record) {
	s.healthOf(r.id).update(func(h *health) {
		h.errors.add(r.errors)
		h.pace.usual, h.unknown = r.usual, r.unknown
	})
}
