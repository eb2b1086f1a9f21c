package replica

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// assembly puts one snapshot together in a replica's head, from its start to its end.
//
// The sender mentions only where the snapshot differs from a base. The head usually equals that
// base, but not after a run that was cut short, or a rollback at the source. So wherever the
// sender is silent and the head differs from the base, the base's content is copied in.
type assembly struct {
	place
	target     *target
	snap       *snap
	head, base *core.Disk // base may be nil, for zeroes
	// settled is how many bytes from the head's start are as the snapshot has them.
	settled int64
	// stray is the first range beyond that in which the head differed from the base, when it was
	// last looked for.
	stray core.Extent
	share share
	link  *link
}

// begin opens the head, and makes its volume first if there is none.
func (r *receiver) begin(body *wire.Reader) (err error) {
	var b begin
	if err := decode(body, &b); err != nil {
		return err
	}
	t, s, err := r.find(b.place)
	if err == nil && (!t.wants[b.snapshot] || t.result.Error != "") {
		err = violation("it sent the snapshot %s, which was not wanted", s.name)
	}
	if err != nil {
		return err
	}
	a, c := &assembly{place: b.place, target: t, snap: s, share: share(b.forecastBytes), link: r.link}, r.pool.Core
	if r.assembly = a; b.base != "" {
		if a.base, err = c.OpenVersion(r.snapshots[b.base]); err != nil {
			return fmt.Errorf("the snapshot that it builds on: %w", err)
		}
	}
	if t.head == (snapshot.Version{}) {
		if err := r.create(a); err != nil {
			return err
		}
	}
	if a.head, err = c.OpenVersion(t.head); err != nil {
		return err
	}
	a.head.ScanUntil(r.job)
	// While the head is open, nobody can promote or delete the volume.
	overhang := false
	c.WithCatalog(func(k *catalog.Catalog) {
		image := k.Image(t.head)
		if overhang = image.Overhang; !image.Volume.IsReplica() {
			err = errPromoted
		} else if image.Clients > 1 {
			err = fault.Newf(fault.ErrBusy, "another run is sending to it")
		} else if image.Volume.History().Includes(s.point) || !t.offer.history.Includes(s.point) {
			err = fault.Newf(fault.ErrBusy, "it does not follow the volume's last snapshot; repeat the command")
		} else if last := image.Volume.LastSnapshot(); last != nil && (!t.offer.history.Includes(last.Point) || !slices.Equal(image.Volume.Terms, t.offer.history)) {
			err = fault.Newf(fault.ErrBusy, "another run has changed the volume meanwhile; repeat the command")
		}
	})
	if err != nil {
		return err
	}
	if size, _ := a.head.Size(); size == s.sizeBytes && !overhang { // that saves a sync
		return nil
	}
	return a.head.Resize(r.job, s.sizeBytes)
}

// create makes a replica, as a clone of the base of its first snapshot if that has one.
func (r *receiver) create(a *assembly) error {
	t, c := a.target, r.pool.Core
	name, err := r.nameFor(t, true)
	if err != nil {
		return err
	}
	if err := c.ChangeWith(func(k *catalog.Catalog) (catalog.Op, error) {
		op := catalog.Op{Kind: catalog.Create, Volume: name, SizeBytes: a.snap.sizeBytes}
		if a.base != nil {
			origin := k.Image(a.base.Ancestry()[0])
			op = catalog.Op{Kind: catalog.Clone, Volume: origin.Volume.Name, Snapshot: origin.Name, NewVolume: name}
		}
		op.Identity = t.offer.identity
		return r.following(t, op), nil
	}); err != nil {
		return err
	}
	c.WithCatalog(func(k *catalog.Catalog) {
		if v, err := k.Volume(name); err == nil && v.Identity == t.offer.identity {
			t.head = v.Version
		}
	})
	return nil
}

// write carries out a put.
func (a *assembly) write(runs []run, b *batch) (err error) {
	next := 0 // of the batch's blocks
	// The stock has proved each block by its hash, wherever it came from.
	known := core.Known{Fingerprints: b.fingerprints, Exported: b.exported}
	for _, r := range runs {
		off, end := r.first.Bytes(), min((r.first+r.count).Bytes(), a.snap.sizeBytes)
		if err := a.settle(off); err != nil {
			return err
		}
		if r.holes {
			err = a.head.WriteZeroes(off, end-off)
		} else {
			err = a.head.WriteKnown(b.plain[next*block.Size:][:end-off], off, known.From(next))
			next += int(r.count)
		}
		if a.settled = end; err != nil {
			return err
		}
	}
	return nil
}

// settle makes the head equal the base, from where it is settled up to an offset.
func (a *assembly) settle(end int64) error {
	for a.settled < end {
		if a.stray.Offset+a.stray.Length <= a.settled {
			var err error
			if a.stray, err = a.firstDifference(a.base, a.settled); err != nil {
				return err
			}
		}
		from := min(max(a.stray.Offset, a.settled), end)
		a.settled = min(a.stray.Offset+a.stray.Length, end)
		if err := cmp.Or(a.copyBase(from, a.settled), a.link.pulse()); err != nil {
			return err
		}
	}
	return nil
}

// firstDifference returns the first range from an offset on in which the head differs from a disk,
// which may be nil for zeroes. If there is none, it returns an empty one at the snapshot's end.
func (a *assembly) firstDifference(from *core.Disk, off int64) (core.Extent, error) {
	for e, err := range a.head.ChangedOrMapped(from, off) {
		return e, err
	}
	return core.Extent{Offset: a.snap.sizeBytes}, nil
}

// giveBack frees what has arrived of a snapshot that does not fit. Left in the head, where no
// command can trim it, that would keep the pool or the quota full for all other volumes.
func (r *receiver) giveBack(a *assembly) (err error) {
	whole := a.base
	var last snapshot.Version
	r.pool.Core.WithCatalog(func(k *catalog.Catalog) {
		if s := k.Image(a.target.head).Volume.LastSnapshot(); s != nil {
			last = s.Version
		}
	})
	if last != (snapshot.Version{}) {
		if whole, err = r.pool.Core.OpenVersion(last); err != nil {
			return err
		}
		defer closeAll(whole)
	}
	for off := int64(0); ; {
		e, err := a.firstDifference(whole, off)
		if err != nil || e.Length == 0 {
			return err
		}
		if err := cmp.Or(a.head.WriteZeroes(e.Offset, e.Length), a.link.pulse()); err != nil {
			return err
		}
		off = e.Offset + e.Length
	}
}

func (a *assembly) copyBase(off, end int64) error {
	if off >= end {
		return nil
	}
	if a.base == nil {
		return a.head.WriteZeroes(off, end-off)
	}
	buffer := device.TakeHugeBuffer()
	defer buffer.Release()
	for ; off < end; off += device.HugePageBytes {
		part := buffer[:min(end-off, device.HugePageBytes)]
		n, err := a.base.ReadAt(part, off)
		if clear(part[n:]); err == nil || errors.Is(err, io.EOF) {
			_, err = a.head.WriteAt(part, off)
		}
		if err = cmp.Or(err, a.link.pulse()); err != nil {
			return err
		}
	}
	return nil
}

// end takes the snapshot.
func (r *receiver) end() error {
	a := r.assembly
	t, s := a.target, a.snap
	r.job.Advance(int64(a.share))
	if err := r.keepWithinQuota(); err != nil {
		return err
	}
	if err := a.settle(s.sizeBytes); err != nil {
		return err
	}
	name, err := r.snapshotNameFor(t, s)
	if err != nil {
		return err
	}
	if err := r.change(t.head, func(v *catalog.Volume) (catalog.Op, error) {
		arrival := catalog.Arrival{Dated: s.created, Arrived: r.pool.Jobs.Now().UTC(), AppendOnly: r.limits.AppendOnly, HeldBySource: s.held}
		if last := v.LastSnapshot(); last != nil && arrival.Dated.Before(cmp.Or(last.Dated, last.Created)) {
			arrival.Dated = cmp.Or(last.Dated, last.Created)
		}
		if arrival.Dated.After(arrival.Arrived) {
			arrival.Dated = arrival.Arrived
		}
		return catalog.Op{Kind: catalog.TakeSnapshot, Snapshot: name, Time: s.created, Identity: s.identity, Point: s.point, Arrival: arrival}, nil
	}); err != nil {
		return err
	}
	r.pool.Core.WithCatalog(func(k *catalog.Catalog) {
		if last := k.Image(t.head).Volume.LastSnapshot(); last != nil && last.Identity == s.identity {
			r.snapshots[s.identity] = last.Version
		}
	})
	t.wants[a.snapshot], t.result.Snapshots = false, t.result.Snapshots+1
	closeAll(a.head, a.base)
	r.assembly = nil
	return nil
}
