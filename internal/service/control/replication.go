package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/link"
)

// PromoteVolume makes a replica writable.
const PromoteVolume Op[Export, pool.VolumeInfo] = "volume promote"

// These two work on a link to another pool. The client passes the link's descriptors to the
// process that has the pool, so the data does not go through the client.
const (
	replicate   Op[Replication, pool.ReplicationReport] = "replicate"
	serveRemote Op[Remote, None]                        = "remote"
)

// Timeout is for how many seconds the other side may be silent. 0 stands for ten minutes.
type Timeout int64

// Duration returns the time that t stands for.
func (t Timeout) Duration() time.Duration {
	return cmp.Or(time.Duration(t)*time.Second, 10*time.Minute)
}

// Replication is the side of a run that begins it.
type Replication struct {
	pool.ReplicationRequest
	// Place names the other side in the log and the history.
	Place   string  `json:"place"`
	Timeout Timeout `json:"timeout_seconds"`
}

// Remote is the side of a run that answers.
type Remote struct {
	pool.RemoteLimits
	// Peer is the address that the other side came from, if ssh has given it.
	Peer    string  `json:"peer"`
	Timeout Timeout `json:"timeout_seconds"`
}

// OpenToReplicate opens the pool as Replicate would, unless a server has it. It stays open until Release.
func (c *Client) OpenToReplicate(ctx context.Context, r Replication) error {
	return c.reach(ctx, query{string(replicate), r}.onlyReads())
}

// OpenToServeRemote is OpenToReplicate for ServeRemote.
func (c *Client) OpenToServeRemote(ctx context.Context, r Remote) error {
	return c.reach(ctx, query{string(serveRemote), r}.onlyReads())
}

func (c *Client) reach(ctx context.Context, onlyReads bool) error {
	return c.takeTurn(ctx, func() error {
		conn, err := c.connect(ctx, onlyReads)
		if err != nil {
			return err
		}
		return exchange(ctx, conn, query{string(Locate), None{}}, new(Endpoint), streams{})
	})
}

// Replicate runs a replication over a link. If it fails for some volumes only, there is both
// a report and an error.
func (c *Client) Replicate(ctx context.Context, ends link.Ends, r Replication, progress pool.Progress) (pool.ReplicationReport, error) {
	return replicate.stream(ctx, c, r, streams{progress: progress, upload: passLink(ends)})
}

// ServeRemote answers a replication that comes over a link.
func (c *Client) ServeRemote(ctx context.Context, ends link.Ends, r Remote) error {
	_, err := serveRemote.stream(ctx, c, r, streams{upload: passLink(ends)})
	return err
}

// passLink sends one byte that carries the descriptors. The server has accepted the call by
// then, so its buffered reader cannot swallow that byte.
func passLink(ends link.Ends) func(*wire) error {
	return func(w *wire) error {
		rights, err := ends.Rights()
		if err != nil {
			return err
		}
		if _, _, err = w.conn.(*net.UnixConn).WriteMsgUnix([]byte{0}, rights, nil); errors.Is(err, syscall.EPIPE) {
			return errHungUp
		}
		return err
	}
}

// onLink takes the link that the client passes, and calls run with it.
func (s *Service) onLink(c *call, timeout Timeout, run func(context.Context, io.ReadWriter) error) error {
	const descriptorBytes = 4
	rights := make([]byte, unix.CmsgSpace(2*descriptorBytes))
	_, length, _, _, err := c.conn.(*net.UnixConn).ReadMsgUnix(make([]byte, 1), rights)
	if err != nil {
		return cmp.Or(c.ctx.Err(), fmt.Errorf("taking the link: %w", err))
	}
	ends, err := link.FromRights(rights[:length])
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	go c.wire.cancelOnHangUp(cancel)

	before := s.pool.Volumes()
	err = ends.Run(ctx, timeout.Duration(), func(stream io.ReadWriter) error { return run(ctx, stream) })
	s.volumesChanged()
	return errors.Join(err, s.followReplicas(before))
}

// followReplicas updates the list of what is attached at boot, for the replicas that have been
// renamed or deleted since a listing.
func (s *Service) followReplicas(before []pool.VolumeInfo) error {
	names, taken := map[string]string{}, map[string]bool{}
	for _, v := range s.pool.Volumes() {
		names[v.ID], taken[v.Name] = v.Name, true
	}
	moves := map[string]string{}
	for _, v := range before {
		// A shrink changes a volume's ID, and leaves its name taken.
		if name, found := names[v.ID]; v.Replica && name != v.Name && (found || !taken[v.Name]) {
			moves[v.Name] = name
		}
	}
	if len(moves) == 0 {
		return nil
	}
	return s.moveBootEntries(moves)
}

func (s *Service) registerReplication() {
	handle(s, PromoteVolume, logged|settles, func(_ *call, e Export) (pool.VolumeInfo, error) {
		err := s.pool.Promote(e.Volume)
		s.volumesChanged()
		return s.volumeInfo(e.Volume), err
	})
	handle(s, replicate, logged|settles|uploads, func(c *call, r Replication) (report pool.ReplicationReport, err error) {
		err = s.onLink(c, r.Timeout, func(ctx context.Context, stream io.ReadWriter) (err error) {
			report, err = s.pool.Replicate(ctx, stream, r.ReplicationRequest, c.progress)
			return err
		})
		return report, errors.Join(err, volumeFailures(report))
	})
	handle(s, serveRemote, logged|settles|uploads, func(c *call, r Remote) (None, error) {
		return None{}, s.onLink(c, r.Timeout, func(ctx context.Context, stream io.ReadWriter) error {
			return s.pool.ServeRemote(ctx, stream, r.RemoteLimits, c.progress)
		})
	})
}

// volumeFailures makes one error of the volumes that a run refused, left unfinished or found to differ.
func volumeFailures(report pool.ReplicationReport) error {
	var failures []error
	for _, v := range report.Volumes {
		if v.Error != "" {
			failures = append(failures, fault.Newf(errPartlyDone, "cannot replicate %s: %s", v.Name, v.Error))
		}
		if len(v.Differing) > 0 {
			failures = append(failures, fault.Newf(errors.Join(pool.ErrDamaged, errPartlyDone), "the two sides differ in %s@%s: run `dedupvol check` and `dedupvol scrub` "+
				"on both, and replicate anew from the sound one with another --prefix", v.Name, strings.Join(v.Differing, ", @")))
		}
	}
	return errors.Join(failures...)
}
