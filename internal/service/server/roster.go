package server

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/awake"
	"dedupvol/nbdserver"
)

// handoverTimeout bounds the wait for the last requests of a connection that is ending.
const handoverTimeout = 5 * time.Second

var errOldConnection = errors.New("the device's last connection still has requests under way: try again")

// roster knows who has which export open, and who writes it. A client writes a
// volume from its first change until its last connection to that volume ends. An
// attached device does so from the start.
//
// The pool is never called with mu held.
type roster struct {
	pool     *pool.Pool
	socket   string
	logger   *slog.Logger
	logLimit *rate.Limiter // clients must not be able to flood the log
	stopping chan struct{}
	pins     *pins
	owners   socketOwners

	poolOwner int
	refusals  atomic.Uint64 // of exports, by the access rules
	// applying is held from reading a session's conditions until they are applied, so that the
	// latest win. It guards limiters, and is taken with no other lock.
	applying sync.Mutex
	limiters limiters

	// deciding is held from reading whether a volume is exclusive until mu is locked
	// to act on that, so that VolumesChanged cannot come in between. It is taken before mu.
	deciding sync.Mutex

	mu       sync.Mutex
	sessions []*session          // oldest first
	writers  map[string][]client // by volume id, earliest first
	holders  *holders
	changed  chan struct{} // closed and replaced at each change
}

func newRoster(p *pool.Pool, lock *pooldir.Lock, c Config) (*roster, error) {
	holders, holdersErr := loadHolders(lock, c.Logger)
	pins, pinsErr := loadPins(lock, c.Logger)
	poolOwner, ownerErr := ownerOf(lock.Dir)
	return &roster{
		poolOwner: poolOwner, limiters: limiters{},
		pool: p, socket: c.Socket, logger: c.Logger, logLimit: rate.NewLimiter(5, 200), stopping: make(chan struct{}),
		writers: map[string][]client{}, holders: holders, pins: pins, changed: make(chan struct{}),
	}, errors.Join(holdersErr, pinsErr, ownerErr)
}

// stop ends all watches. Clients that leave from now on are cut off by the
// server, so what is noted of them stays.
func (r *roster) stop() {
	r.pins.freeze()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.holders.frozen = true
	close(r.stopping)
}

func (r *roster) log(level slog.Level, message string, s *session, attrs ...slog.Attr) {
	if ctx := context.Background(); r.logger.Enabled(ctx, level) && r.logLimit.Allow() {
		r.logger.LogAttrs(ctx, level, message, append([]slog.Attr{slog.String("export", s.Name()), slog.String("client", s.client.describe())}, attrs...)...)
	}
}

func (r *roster) logUnnoted(s *session, err error) {
	r.log(slog.LevelError, "refused a client that the next server would not know of", s, slog.Any("error", err))
}

// announce is called with mu held.
func (r *roster) announce() {
	close(r.changed)
	r.changed = make(chan struct{})
}

// has is called with mu held.
func (r *roster) has(id string, c client) bool {
	return slices.ContainsFunc(r.sessions, func(s *session) bool { return s.id == id && s.client.Key == c.Key })
}

// writes is called with mu held.
func (r *roster) writes(id string, c client) bool {
	return slices.ContainsFunc(r.writers[id], func(w client) bool { return w.Key == c.Key })
}

// peers returns the connections to an export whose sessions match. It calls
// match with mu held.
func (r *roster) peers(id string, match func(*session) bool) (peers []nbdserver.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.sessions {
		if s.id == id && match(s) {
			peers = append(peers, s.peer)
		}
	}
	return peers
}

// awaitEnd reports whether the connections ended in time.
func awaitEnd(peers []nbdserver.Peer) bool {
	patience, cancel := awake.WithTimeout(context.Background(), handoverTimeout)
	defer cancel()
	for _, peer := range peers {
		select {
		case <-peer.Done():
		case <-patience.Done():
			return false
		}
	}
	return true
}

// settle waits for the connections of other writers that have hung up to end. One that
// takes too long still counts as a writer.
func (r *roster) settle(id string, c client) {
	awaitEnd(r.peers(id, func(s *session) bool { return s.client.Key != c.Key && r.writes(id, s.client) && s.peer.Leaving() }))
}

// rival returns the client that keeps another from writing an exclusive volume.
// It is called with mu held.
func (r *roster) rival(id string, c client) (client, bool) {
	if writers := r.writers[id]; len(writers) > 0 {
		return writers[0], writers[0].Key != c.Key
	}
	holder, awaited := r.holders.awaited(id)
	return holder, awaited && holder.Key != c.Key
}

// lockFor locks mu for a decision on who writes a session's volume, and reports whether
// that is exclusive. If this changes before mu is unlocked, VolumesChanged is still to come.
func (r *roster) lockFor(s *session) (exclusive bool) {
	if s.writable() && s.Exclusive() {
		r.settle(s.id, s.client)
	}
	r.deciding.Lock()
	defer r.deciding.Unlock()
	exclusive = s.Exclusive()
	r.mu.Lock()
	return exclusive
}

func (r *roster) join(s *session) error {
	isDevice, writable := s.ClientResumes(), s.writable()
	if isDevice {
		// The kernel sends again what got no reply. The first copy of such a write
		// must be done by then, or it could land on top of a later one.
		old := r.peers(s.id, func(other *session) bool { return other.client.Key == s.client.Key })
		for _, peer := range old {
			peer.Dismiss()
		}
		if !awaitEnd(old) {
			return errOldConnection
		}
	}
	exclusive := r.lockFor(s) && writable
	first := !r.has(s.id, s.client)
	r.sessions = append(r.sessions, s)
	rival, contested := r.rival(s.id, s.client)
	s.shutOut = exclusive && contested
	holder, awaited := r.holders.awaited(s.id)
	r.announce()
	r.mu.Unlock()
	if first {
		r.log(slog.LevelInfo, "client connected", s)
	}
	switch {
	case writable && (isDevice || exclusive && awaited && holder.Key == s.client.Key):
		if err := r.admitWriter(s); err != nil {
			r.leave(s)
			return err
		}
	case s.shutOut && first:
		r.log(slog.LevelInfo, "an exclusive volume is read-only for a second client", s, slog.String("writer", rival.describe()))
	}
	return nil
}

// admitWriter makes the session's client a writer of its volume, unless that is
// exclusive to another.
func (r *roster) admitWriter(s *session) error {
	exclusive := r.lockFor(s)
	rival, contested := r.rival(s.id, s.client)
	if exclusive && contested {
		r.mu.Unlock()
		return fault.Newf(syscall.EPERM, "%s is exclusive, and %s writes it", s.Name(), rival.describe())
	}
	if exclusive {
		if err := r.holders.set(s.id, s.client); err != nil {
			r.mu.Unlock()
			r.logUnnoted(s, err)
			return err
		}
	}
	shared := slices.ContainsFunc(r.sessions, func(other *session) bool {
		return other.id == s.id && r.writes(s.id, other.client) && !other.peer.Leaving()
	})
	newcomer := !r.writes(s.id, s.client)
	if newcomer {
		r.writers[s.id] = append(r.writers[s.id], s.client)
	}
	s.mayWrite.Store(true)
	r.mu.Unlock()
	if newcomer && shared {
		r.log(slog.LevelWarn, "different clients write one volume", s, slog.String("first_writer", rival.describe()))
	}
	return nil
}

func (r *roster) leave(s *session) {
	r.pins.remove(s)
	r.mu.Lock()
	r.sessions = slices.DeleteFunc(r.sessions, func(other *session) bool { return other == s })
	last := !r.has(s.id, s.client)
	if last && r.writes(s.id, s.client) {
		r.dropWriters(s.id, func(w client) bool { return w.Key == s.client.Key })
	}
	r.announce()
	r.mu.Unlock()
	if last {
		r.log(slog.LevelInfo, "client left", s)
	}
}

// dropBarredWriters forgets the writers of which no connection may write any more, so
// that they do not keep an exclusive volume from others. It is called with mu held.
func (r *roster) dropBarredWriters() {
	able := map[[2]string]bool{}
	for _, s := range r.sessions {
		if s.writable() {
			able[[2]string{s.id, s.client.Key}] = true
		}
	}
	for id := range r.writers {
		r.dropWriters(id, func(w client) bool { return !able[[2]string{id, w.Key}] })
	}
}

// dropWriters is called with mu held.
func (r *roster) dropWriters(id string, match func(client) bool) {
	if r.writers[id] = slices.DeleteFunc(r.writers[id], match); len(r.writers[id]) == 0 {
		delete(r.writers, id)
		r.holders.clear(id)
	}
}

// VolumesChanged applies the access rules and the volumes' settings to the connections,
// leaves each exclusive volume to its earliest writer, and wakes the watches.
func (r *roster) VolumesChanged() {
	r.enforceConditions()
	r.applying.Lock()
	r.limiters.keepOnly(r.pool.Volumes())
	r.applying.Unlock()
	r.deciding.Lock()
	defer r.deciding.Unlock()
	volumes := r.pool.Volumes()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.dropBarredWriters()
	unnoted := map[string]bool{}
	for _, v := range volumes {
		if !v.Exclusive {
			r.holders.clear(v.ID)
		} else if writers := r.writers[v.ID]; len(writers) > 0 {
			r.writers[v.ID] = writers[:1]
			// If it cannot be noted, its next write tries again, or is refused.
			unnoted[v.ID] = r.holders.set(v.ID, writers[0]) != nil
		}
	}
	for _, s := range r.sessions {
		if !r.writes(s.id, s.client) || unnoted[s.id] {
			s.mayWrite.Store(false)
		}
	}
	r.announce()
}
