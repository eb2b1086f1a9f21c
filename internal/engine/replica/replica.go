// Package replica brings the snapshots of one pool's volumes to another pool, over a byte
// stream. Blocks are offered by their fingerprints, and only those travel that the other pool
// holds nowhere. docs/replication-protocol.md has the messages.
//
// Invariants:
//   - A snapshot is taken only when all of it has arrived, and clients never see the head in
//     which it is put together. So a run may be cut anywhere.
//   - The receiver only appends to a volume's snapshots, and only if its last one lies on the
//     sender's history. It deletes only when it is asked to prune.
//   - The receiver hashes every block, and checks every length, count, name and offset.
//   - Each side is one goroutine, and its memory does not grow with the size of a volume.
package replica

import (
	"cmp"
	"fmt"
	"io"

	"github.com/zeebo/blake3"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
)

// Request says what to replicate. It is made by the side that begins.
type Request struct {
	// Pull makes the other side the sender.
	Pull    bool     `json:"pull"`
	Volumes []string `json:"volumes"`
	All     bool     `json:"all"`
	// Snapshot first takes a snapshot of the volumes, at one instant.
	Snapshot bool `json:"snapshot"`
	// Prefix is put before each volume's name at the destination.
	Prefix string `json:"prefix"`
	// Prune deletes at the destination what the source no longer has.
	Prune bool `json:"prune"`
	// Verify compares each snapshot that both sides have, by its blocks' fingerprints.
	Verify bool `json:"verify"`
	// DryRun changes nothing, and counts the bytes that would travel.
	DryRun    bool  `json:"dry_run"`
	RateBytes int64 `json:"rate_bytes"`
}

// Limits bound what the other side may do in this pool.
type Limits struct {
	// Prefix is the start of the name of every volume that it can reach. It is added to the names
	// that arrive, and taken off those that are sent.
	Prefix string `json:"prefix"`
	// AppendOnly lets it add volumes and snapshots, and do nothing else.
	AppendOnly bool `json:"append_only"`
	// ReadOnly lets it pull, and do nothing else.
	ReadOnly bool `json:"read_only"`
	// QuotaBytes, unless 0, bounds what the volumes under Prefix may hold.
	QuotaBytes int64 `json:"quota_bytes"`
}

// Report says how a run went.
type Report struct {
	// SentBytes and ReceivedBytes are what this side wrote to the link and read from it.
	SentBytes     int64 `json:"sent_bytes"`
	ReceivedBytes int64 `json:"received_bytes"`
	// PendingBytes, in a dry run, is what a real one would put on the link.
	PendingBytes int64    `json:"pending_bytes"`
	Volumes      []Result `json:"volumes"`
}

// Result says how a run went for one volume.
type Result struct {
	Name string `json:"name"`
	// Snapshots counts those that arrived, and Pruned those that were deleted. In a dry run
	// they count those that would.
	Snapshots int    `json:"snapshots"`
	Pruned    int    `json:"pruned"`
	Note      string `json:"note"`
	// Error says why the volume was refused, or could not be finished.
	Error string `json:"error"`
	// Differing names the snapshots that Verify found to differ.
	Differing []string `json:"differing"`
}

// Pool is one side's pool.
type Pool struct {
	Core     *core.Core
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
}

func (r *Request) check() error {
	if r.All == (len(r.Volumes) > 0) {
		return fault.Newf(fault.ErrInvalid, "name some volumes, or ask for all of them")
	}
	return checkPrefix(r.Prefix)
}

func checkPrefix(prefix string) error {
	if err := catalog.CheckName(prefix); prefix != "" && err != nil {
		return fmt.Errorf("the prefix cannot begin a name: %w", err)
	}
	return nil
}

// allow refuses a request that goes beyond the limits.
func (l *Limits) allow(r *Request) error {
	refuse := func(what, limit string) error {
		return fault.Newf(fault.ErrReadOnly, "%s is not allowed, since the other side is %s", what, limit)
	}
	switch {
	case l.ReadOnly && !r.Pull:
		return refuse("sending", "read-only")
	case l.ReadOnly && r.Snapshot:
		return refuse("--snapshot", "read-only")
	case l.AppendOnly && r.Pull:
		return refuse("reading", "append-only")
	case l.AppendOnly && r.Prune:
		return refuse("--prune", "append-only")
	}
	return cmp.Or(r.check(), checkPrefix(l.Prefix))
}

// identityOf returns the identity under which the other side knows this pool. Each prefix counts as
// a pool of its own, or a pull of one would take the volumes of another for deleted.
func (l *Limits) identityOf(pool catalog.Identity) catalog.Identity {
	if l.Prefix == "" {
		return pool
	}
	sum := blake3.Sum256([]byte(string(pool) + l.Prefix))
	return catalog.Identity(sum[:catalog.IdentityBytes])
}

// Replicate carries a request out with the pool at the other end of a link, which runs Serve.
// A volume that is refused or fails is in the report, and is no error.
func (p Pool) Replicate(job *jobs.Job, stream io.ReadWriter, r Request) (report Report, err error) {
	l := p.newLink(job, stream)
	defer func() {
		if report.SentBytes, report.ReceivedBytes = l.sentBytes, l.receivedBytes; report.Volumes == nil {
			report.Volumes = []Result{}
		}
	}()
	if err := r.check(); err != nil {
		return report, err
	}
	other, err := l.greet(hello{pool: p.Core.Identity(), request: r})
	if err != nil {
		return report, err
	}
	return p.run(job, l, other.pool, r, Limits{}, !r.Pull)
}

// Serve answers one Replicate.
func (p Pool) Serve(job *jobs.Job, stream io.ReadWriter, limits Limits) error {
	l := p.newLink(job, stream)
	other, err := l.welcome(p.Core.Identity(), &limits)
	if err == nil {
		_, err = p.run(job, l, other.pool, other.request, limits, other.request.Pull)
	}
	return err
}

func (p Pool) run(job *jobs.Job, l *link, other catalog.Identity, r Request, limits Limits, sending bool) (report Report, err error) {
	if sending {
		report, err = (&sender{pool: p, job: job, link: l, request: r, limits: limits}).run()
	} else {
		report, err = newReceiver(p, job, l, other, r, limits).run()
	}
	if err != nil {
		l.abort(err)
	}
	return report, err
}
