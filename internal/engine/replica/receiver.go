package replica

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// maxOfferedBytes bounds the offers of one run, which the receiver keeps in memory. It has
// room for about half a million snapshots.
const maxOfferedBytes = 32 << 20

// receiver is the side that takes the snapshots. It trusts nothing that it is told.
type receiver struct {
	pool    Pool
	job     *jobs.Job
	link    *link
	source  catalog.Identity // the sender's pool
	request Request
	limits  Limits
	prefix  string // of the request and the limits together

	targets   []*target
	locals    []*volume                             // this pool's volumes in scope, before the run
	snapshots map[catalog.Identity]snapshot.Version // theirs, and those that have arrived since

	quota    core.PrefixQuota // unless its Bytes is 0
	stock    stock
	assembly *assembly // of the snapshot under way
	// failed says that a fail has been sent, and no barrier has come yet.
	failed   bool
	digester digester
}

func newReceiver(p Pool, job *jobs.Job, l *link, source catalog.Identity, request Request, limits Limits) *receiver {
	r := &receiver{pool: p, job: job, link: l, source: source, request: request, limits: limits, prefix: request.Prefix}
	if !strings.HasPrefix(r.prefix, limits.Prefix) {
		r.prefix = limits.Prefix + r.prefix
	}
	r.snapshots, r.digester = map[catalog.Identity]snapshot.Version{}, digester{core: p.Core, link: l}
	r.stock.pool, r.quota = p, core.PrefixQuota{Prefix: limits.Prefix, Bytes: limits.QuotaBytes}
	if !limits.AppendOnly { // only a sender that may read could obtain a block by naming it
		r.stock.prefix = limits.Prefix
	}
	return r
}

func (r *receiver) run() (Report, error) {
	defer r.drop()
	defer r.digester.close()
	if err := r.readOffers(); err != nil {
		return Report{}, err
	}
	if err := r.plan(); err != nil {
		return Report{}, err
	}
	for {
		k, body, err := r.link.receive()
		if err == nil && k == finishKind {
			r.drop()
			r.digester.close()
			return r.finish()
		}
		if err == nil {
			err = r.handle(k, body)
		}
		if err != nil {
			return Report{}, err
		}
	}
}

func (r *receiver) readOffers() error {
	names := map[string]bool{}
	for r.link.receivedBytes <= maxOfferedBytes {
		k, body, err := r.link.receive()
		if err != nil || k == planKind {
			return err
		}
		v := new(volume)
		if k != offerKind {
			return violation("message %d came among the offers", k)
		} else if err := decode(body, v); err != nil {
			return err
		} else if err := v.check(); err != nil {
			return err
		}
		asked := r.request.All || !r.request.Pull || slices.ContainsFunc(r.request.Volumes, func(name string) bool { return strings.HasSuffix(name, v.name) })
		if !v.related && (!asked || names[v.name] || len(r.targets) > 0 && r.targets[len(r.targets)-1].offer.related) {
			return violation("it offered %q twice, out of turn, or though that was not asked for", v.name)
		}
		r.targets, names[v.name] = append(r.targets, &target{offer: v}), true
	}
	return fault.Newf(fault.ErrInvalid, "too many snapshots were offered for one run; name fewer volumes")
}

// find returns the snapshot at a place that the sender has named.
func (r *receiver) find(p place) (*target, *snap, error) {
	if p.volume >= len(r.targets) || r.targets[p.volume].offer.related || p.snapshot >= len(r.targets[p.volume].offer.snapshots) {
		return nil, nil, violation("it named a snapshot that it had not offered")
	}
	t := r.targets[p.volume]
	return t, &t.offer.snapshots[p.snapshot], nil
}

// handle deals with a message between the plan and the finish.
func (r *receiver) handle(k kind, body *wire.Reader) (err error) {
	switch {
	case k == barrierKind:
		r.drop()
		r.failed = false
		return r.link.send(barrierKind)
	case k == forecastKind:
		var f forecast
		err := decode(body, &f)
		r.job.Restart(0, f.bytes)
		return err
	case k == digestKind:
		var c claim
		if err := decode(body, &c); err != nil {
			return err
		}
		return r.compare(&c)
	case r.failed:
		return nil
	case k == askKind:
		return r.answer(r.link.body)
	case k == beginKind && r.assembly == nil && !r.request.DryRun:
		err = r.begin(body)
	case k == putKind && r.assembly != nil:
		err = r.put(body)
	case k == endKind && r.assembly != nil:
		err = r.end()
	default:
		return violation("message %d came out of turn", k)
	}
	if err == nil || errors.Is(err, ErrProtocol) || errors.Is(err, errCut) || r.job.Err() != nil {
		return err
	}
	// The other volumes go on.
	a := r.assembly
	a.target.result.Error, r.failed = fmt.Sprintf("receiving the snapshot %s: %v", a.snap.name, err), true
	if errors.Is(err, syscall.ENOSPC) && a.head != nil {
		if err := r.giveBack(a); err != nil {
			a.target.result.Error += fmt.Sprintf("; the part that arrived still takes room: %v", err)
		}
	}
	r.drop()
	return r.link.sendFields(failKind, &a.place)
}

func (r *receiver) answer(fingerprints []byte) error {
	lack, err := r.stock.ask(fingerprints)
	if err != nil {
		return err
	}
	if r.request.DryRun {
		r.stock.drop()
	}
	var w wire.Writer
	w.Text(string(lack))
	// The sender may be waiting for this, however much it has sent that we have yet to read.
	return cmp.Or(r.link.send(lackKind, w.Data), r.link.flush())
}

func (r *receiver) put(body *wire.Reader) error {
	a := r.assembly
	batch, err := r.stock.next()
	if err != nil {
		return err
	}
	defer batch.release()
	runs := getRuns(body, blocksIn(a.settled), blocksIn(a.snap.sizeBytes), len(batch.fingerprints))
	if err := r.stock.fill(batch, body); err != nil {
		return err
	}
	if err = r.keepWithinQuota(); err == nil {
		err = a.write(runs, batch)
	}
	r.job.Advance(a.share.take(runs))
	return err
}

// keepWithinQuota comes before the head is written, since other runs may have changed the prefix's volumes.
func (r *receiver) keepWithinQuota() error {
	if r.quota.Bytes == 0 {
		return nil
	}
	return r.assembly.head.KeepWithin(r.job, &r.quota)
}

// drop forgets the asks, and leaves the snapshot under way unfinished.
func (r *receiver) drop() {
	if r.stock.drop(); r.assembly != nil {
		closeAll(r.assembly.head, r.assembly.base)
		r.assembly = nil
	}
}
