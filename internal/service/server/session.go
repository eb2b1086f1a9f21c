package server

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/host/attach"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/metrics"
	"dedupvol/nbdserver"
)

var errBarred = fault.Newf(syscall.EPERM, "the volume has become read-only, for this client or for all")

// session is an export as one connection has it open.
type session struct {
	*export
	roster      *roster
	peer        nbdserver.Peer
	id          string
	client      client
	credentials credentials
	since       time.Time
	traffic     *metrics.Traffic // nil for a snapshot
	shutOut     bool             // another client was writing the exclusive volume when this one came
	mayWrite    atomic.Bool      // the client is among the volume's writers
	barred      atomic.Bool      // the rules or the volume's settings forbid changes
	throttle    throttle
}

// The server finds these by assertion, so a slip would silently drop a feature.
var (
	_ nbdserver.PeerBackend = backend{}
	_ nbdserver.PeerLister  = backend{}
	_ interface {
		nbdserver.ChangeGuard
		nbdserver.Throttler
		nbdserver.Observer
		nbdserver.Resumer
	} = (*session)(nil)
)

// OpenFor opens an export by its name or, for an attached device, by its identity.
func (b backend) OpenFor(peer nbdserver.Peer, name string) (nbdserver.Export, error) {
	s := &session{roster: b.roster, peer: peer, credentials: credentialsOf(peer, b.roster.poolOwner), since: time.Now()}
	var disk *pool.Disk
	var err error
	if device, isDevice := attach.ParseTicket(name); isDevice {
		if !mayBeDevice(peer) {
			return nil, fault.Newf(fs.ErrPermission, "only `dedupvol attach` may open an export as a device")
		}
		s.client = deviceClient(device.Token)
		disk, err = b.reopen(device.ID, device.Continuity)
	} else {
		s.client = identify(peer, &b.roster.owners)
		disk, err = b.openByName(s, name)
	}
	if err != nil {
		return nil, err
	}
	s.export, s.id = newExport(disk), disk.ID()
	if !isSnapshot(disk) {
		s.traffic = b.figures.Traffic(s.id)
	}
	if !b.roster.applyConditions(s) {
		return nil, errors.Join(b.roster.refuse(s.credentials, name), disk.Close())
	}
	if err := b.roster.join(s); err != nil {
		return nil, errors.Join(err, disk.Close())
	}
	// A revocation or a rename since the first look has not found the session in the roster.
	if !b.roster.applyConditions(s) {
		return nil, errors.Join(b.roster.refuse(s.credentials, name), s.Close())
	}
	if s.client.QEMU {
		if err := b.roster.pins.add(s, pin{s.client, name, s.id, b.pool.Continuity()}); err != nil {
			b.roster.logUnnoted(s, err)
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// mayBeDevice reports whether a peer is root or the server's own user, on the Unix socket.
// A device's token displaces its earlier connection and passes --exclusive, and that of a
// device which an earlier release attached is no secret.
func mayBeDevice(peer nbdserver.Peer) bool {
	_, uid, local := peer.Process()
	return local && (uid == 0 || uid == os.Geteuid())
}

func (b backend) openByName(s *session, name string) (*pool.Disk, error) {
	old, awaited := b.roster.pins.awaited(s.client, name)
	if !awaited {
		resolved, err := b.roster.resolve(s.credentials, name)
		if err != nil {
			return nil, err
		}
		return b.pool.OpenDisk(resolved)
	}
	// A pin leads to a volume under its present name, which OpenFor checks against the rules.
	disk, err := b.reopen(old.ID, old.Continuity)
	if err != nil && b.roster.logLimit.Allow() {
		b.roster.logger.Error("refused a QEMU whose disk is not as it was before the restart: start that machine anew",
			"export", name, "client", s.client.describe(), "error", err)
	}
	return disk, err
}

// reopen opens an export for a client that had it before, if nothing that it has seen can be missing.
func (b backend) reopen(id, continuity string) (*pool.Disk, error) {
	disk, err := b.pool.OpenDiskByID(id)
	if err != nil || isSnapshot(disk) || continuity == b.pool.Continuity() {
		return disk, err
	}
	return nil, errors.Join(fault.Newf(fs.ErrPermission, "writes to this disk may have been lost since it was opened"), disk.Close())
}

func isSnapshot(disk *pool.Disk) bool { return strings.Contains(disk.Name(), "@") }

func (s *session) ReadOnly() bool { return s.shutOut || !s.writable() }

// writable reports whether the client could write if no other did.
func (s *session) writable() bool { return !s.barred.Load() && !s.export.ReadOnly() }

func (s *session) ClientResumes() bool { return s.client.Token != "" }

func (s *session) AllowChange() error {
	if s.barred.Load() {
		return errBarred
	}
	if s.mayWrite.Load() {
		return nil
	}
	return s.roster.admitWriter(s)
}

// WriteAt asks again for each piece of a large write, since the client decides how long that takes to arrive.
func (s *session) WriteAt(p []byte, off int64) (int, error) {
	if s.barred.Load() {
		return 0, errBarred
	}
	return s.export.WriteAt(p, off)
}

func (s *session) Throttle(command nbdserver.Command, bytes int64) time.Duration {
	wait, added := s.throttle.delay(command, bytes)
	if added > 0 { // so it is no snapshot
		s.traffic.Throttled(added)
	}
	return wait
}

func (s *session) Observe(command nbdserver.Command, bytes int64, elapsed time.Duration, err error) {
	if s.traffic != nil {
		s.traffic.Observe(command, bytes, elapsed, err)
	}
}

func (s *session) Close() error {
	defer s.roster.leave(s)
	return s.export.Close()
}
