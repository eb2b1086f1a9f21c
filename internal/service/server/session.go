package server

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/host/attach"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/metrics"
	"dedupvol/nbdserver"
)

// session is an export as one connection has it open.
type session struct {
	*export
	roster   *roster
	peer     nbdserver.Peer
	id       string
	client   client
	since    time.Time
	traffic  *metrics.Traffic // nil for a snapshot
	shutOut  bool             // another client was writing the exclusive volume when this one came
	mayWrite atomic.Bool      // the client is among the volume's writers
}

// The server finds these by assertion, so a slip would silently drop a feature.
var (
	_ nbdserver.PeerBackend = backend{}
	_ interface {
		nbdserver.ChangeGuard
		nbdserver.Observer
		nbdserver.Resumer
	} = (*session)(nil)
)

// OpenFor opens an export by its name or, for an attached device, by its identity.
func (b backend) OpenFor(peer nbdserver.Peer, name string) (nbdserver.Export, error) {
	s := &session{roster: b.roster, peer: peer, since: time.Now()}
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
		disk, err = b.openByName(s.client, name)
	}
	if err != nil {
		return nil, err
	}
	s.export, s.id = newExport(disk), disk.ID()
	if !isSnapshot(disk) {
		s.traffic = b.figures.Traffic(s.id)
	}
	if err := b.roster.join(s); err != nil {
		return nil, errors.Join(err, disk.Close())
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

func (b backend) openByName(c client, name string) (*pool.Disk, error) {
	old, awaited := b.roster.pins.awaited(c, name)
	if !awaited {
		return b.pool.OpenDisk(name)
	}
	disk, err := b.reopen(old.ID, old.Continuity)
	if err != nil && b.roster.logLimit.Allow() {
		b.roster.logger.Error("refused a QEMU whose disk is not as it was before the restart: start that machine anew",
			"export", name, "client", c.describe(), "error", err)
	}
	return disk, err
}

// reopen opens an export for a client that had it before, if nothing that it has seen can be missing.
func (b backend) reopen(id, continuity string) (*pool.Disk, error) {
	disk, err := b.pool.OpenDiskByID(id)
	if err != nil || isSnapshot(disk) || continuity == b.pool.Continuity() {
		return disk, err
	}
	return nil, errors.Join(fault.Newf(fs.ErrPermission, "writes to %s may have been lost since it was opened", disk.Name()), disk.Close())
}

func isSnapshot(disk *pool.Disk) bool { return strings.Contains(disk.Name(), "@") }

func (s *session) ReadOnly() bool { return s.shutOut || s.export.ReadOnly() }

func (s *session) ClientResumes() bool { return s.client.Token != "" }

func (s *session) AllowChange() error {
	if s.mayWrite.Load() {
		return nil
	}
	return s.roster.admitWriter(s)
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
