package server

import (
	"fmt"
	"log/slog"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/nbdserver"
)

// credentials are what a connection has proved about its client.
type credentials struct {
	names []pool.Client // by which rules can refer to it
	// exempt marks root, the pool's owner and the server's own user on the Unix socket.
	// They can read the devices anyway.
	exempt bool
}

// credentialsOf trusts only the kernel's word on a Unix socket, and a verified certificate.
// The user behind a TCP connection from this host does not count: that may be a tunnel or a proxy.
func credentialsOf(peer nbdserver.Peer, poolOwner int) (c credentials) {
	if certificate := peer.Certificate(); certificate != nil {
		names := certificate.DNSNames
		if common := certificate.Subject.CommonName; common != "" {
			names = []string{common}
		}
		for _, name := range names {
			c.names = append(c.names, pool.CertificateClient(name))
		}
	}
	if _, uid, local := peer.Process(); local {
		if account, err := user.LookupId(strconv.Itoa(uid)); err == nil {
			c.names = append(c.names, pool.UserClient(account.Username))
		}
		c.names = append(c.names, pool.UserClient(strconv.Itoa(uid)))
		c.exempt = uid == 0 || uid == poolOwner || uid == os.Geteuid()
	}
	return c
}

// ownerOf returns the user who owns a pool's directory.
func ownerOf(dir pooldir.Dir) (uid int, err error) {
	var stat unix.Stat_t
	if err := unix.Stat(string(dir), &stat); err != nil {
		return 0, fmt.Errorf("finding the owner of %s: %w", dir, err)
	}
	return int(stat.Uid), nil
}

func (c credentials) String() string {
	if len(c.names) == 0 {
		return "a client that has no verified certificate and is not on the Unix socket"
	}
	return strconv.Quote(string(c.names[0]))
}

func (c credentials) right(policy pool.Policy, volume string) pool.Right {
	if c.exempt {
		return pool.MayWrite
	}
	return policy.Right(c.names, volume)
}

// grantedVolumes returns the names of the volumes that a client may read.
func (r *roster) grantedVolumes(c credentials, policy pool.Policy) (names []string) {
	for _, v := range r.pool.Volumes() {
		if c.right(policy, v.Name) >= pool.MayRead {
			names = append(names, v.Name)
		}
	}
	return names
}

// resolve checks an export's name against the rules, and fills in the default volume as if
// the pool had only those that the client may read. It does not look at any other volume, so
// neither its answer nor its timing tells whether one exists.
func (r *roster) resolve(c credentials, export string) (string, error) {
	policy := r.pool.Policy()
	if c.exempt || !policy.Restricted {
		return export, nil
	}
	volume, _, _ := strings.Cut(export, "@")
	if volume != "" {
		if c.right(policy, volume) == pool.MayNothing {
			return "", r.refuse(c, export)
		}
		return export, nil
	}
	switch granted := r.grantedVolumes(c, policy); {
	case len(granted) == 0:
		return "", r.refuse(c, export)
	case len(granted) == 1:
		return granted[0] + export, nil
	case slices.Contains(granted, pooldir.DefaultVolume):
		return pooldir.DefaultVolume + export, nil
	default:
		return "", fault.Newf(pool.ErrNotFound, "%d volumes are granted to %v, and none is called %q; name one", len(granted), c, pooldir.DefaultVolume)
	}
}

// refuse counts and logs that the rules keep a client from an export, and returns the error for it.
func (r *roster) refuse(c credentials, export string) error {
	r.refusals.Add(1)
	if r.logLimit.Allow() {
		r.logger.Warn("refused a client that no access rule admits", "export", export, "names", c.names)
	}
	return fault.Newf(pool.ErrNotFound, "no export %q is granted to %v", export, c)
}

// applyConditions brings a session up to date with the rules and with its volume's name and
// settings. It reports whether the client may still read.
func (r *roster) applyConditions(s *session) (granted bool) {
	r.applying.Lock()
	defer r.applying.Unlock()
	now := s.Conditions()
	right := s.credentials.right(r.pool.Policy(), now.Volume)
	s.barred.Store(right < pool.MayWrite || now.ReadOnly)
	if !isSnapshot(s.Disk) { // or a backup would be slowed with the guest, and would use up its share
		s.throttle.limiter.Store(r.limiters.get(now.VolumeID, now.Limits))
	}
	return right >= pool.MayRead
}

// enforceConditions calls applyConditions for all sessions, and ends those that have lost their volume.
// It returns when their requests under way are done.
func (r *roster) enforceConditions() {
	r.mu.Lock()
	sessions := slices.Clone(r.sessions)
	r.mu.Unlock()
	var ending []nbdserver.Peer
	for _, s := range sessions {
		if !r.applyConditions(s) {
			r.log(slog.LevelWarn, "disconnecting a client that the access rules no longer admit", s)
			s.peer.Dismiss()
			ending = append(ending, s.peer)
		}
	}
	awaitEnd(ending)
}
