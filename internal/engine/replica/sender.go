package replica

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// sender is the side that has the snapshots.
type sender struct {
	pool    Pool
	job     *jobs.Job
	link    *link
	request Request
	limits  Limits

	tree      *snapshot.Tree // as it was when the offers were made
	volumes   []*volume
	verdicts  []verdict
	steps     []place         // the snapshots to send, in the order in which they were taken
	forecasts map[place]int64 // by step, in bytes
	failures  map[int]string  // by volume; empty if the receiver knows why
	gone      map[*snap]bool  // deleted since they were offered

	queue    []item // made, and not yet sent in full
	asked    int    // how many of those await a lack
	message  wire.Writer
	exported [reading.ExportParts]wire.Writer // the blocks of a put
	dryRun   estimate
}

// failure is an error that ends one volume, and lets the others go on.
type failure struct {
	place
	cause error // nil if it is the receiver's
}

func (f *failure) Error() string { return fmt.Sprint("a volume failed: ", f.cause) }

func (s *sender) snapshotAt(p place) *snap { return &s.volumes[p.volume].snapshots[p.snapshot] }

func (s *sender) run() (report Report, err error) {
	s.link.rateBytes = s.request.RateBytes
	s.failures, s.gone = map[int]string{}, map[*snap]bool{}
	if s.volumes, err = s.offers(); err != nil {
		return report, err
	}
	if err := s.plan(); err != nil {
		return report, err
	}
	for next := 0; next < len(s.steps); {
		if next, err = s.transfer(next); err != nil {
			return report, err
		}
	}
	if s.request.Verify {
		if err := s.sendDigests(); err != nil {
			return report, err
		}
	}
	return s.finish()
}

// plan makes the offers, and lists the snapshots that the receiver wants.
func (s *sender) plan() error {
	for _, v := range s.volumes {
		if err := s.link.sendFields(offerKind, v); err != nil {
			return err
		}
	}
	if err := s.link.send(planKind); err != nil {
		return err
	}
	s.verdicts = make([]verdict, len(s.volumes))
	for i, v := range s.volumes {
		if err := s.link.expect(verdictKind, &s.verdicts[i]); err != nil {
			return err
		}
		for n := range v.snapshots {
			if s.verdicts[i].wants.has(n) && !v.related {
				s.steps = append(s.steps, place{i, n})
			}
		}
	}
	// An origin then goes before its clones.
	slices.SortFunc(s.steps, func(a, b place) int { return cmp.Compare(s.snapshotAt(a).version.CP, s.snapshotAt(b).version.CP) })
	return s.forecast()
}

// transfer sends the steps from one on, until all have arrived or a volume fails. It returns
// the step to go on from.
func (s *sender) transfer(first int) (next int, err error) {
	defer s.dropQueue()
	for it := range s.items(first) {
		if err = s.enqueue(it); err != nil {
			break
		}
	}
	for err == nil && len(s.queue) > 0 {
		err = s.sendOldest()
	}
	var failed *failure
	if err != nil && !errors.As(err, &failed) {
		return 0, err
	}
	// The barrier's answer comes after any fail, and such a one is of an earlier step than ours.
	if err := s.link.send(barrierKind); err != nil {
		return 0, err
	}
	for k := lackKind; k != barrierKind; {
		if k, _, err = s.receive(); err != nil && !errors.As(err, &failed) {
			return 0, err
		}
	}
	if failed == nil {
		return len(s.steps), nil
	}
	next = slices.Index(s.steps, failed.place)
	if next < first {
		return 0, violation("it failed a snapshot that was not being sent")
	}
	if s.failures[failed.volume] = ""; failed.cause != nil {
		s.failures[failed.volume] = failed.cause.Error()
	}
	return next + 1, nil
}

// receive reads an answer during a transfer, and makes a failure of a fail.
func (s *sender) receive() (kind, *wire.Reader, error) {
	k, r, err := s.link.receive()
	switch {
	case err != nil || k == lackKind || k == barrierKind:
		return k, r, err
	case k != failKind:
		return k, nil, violation("message %d came during a transfer", k)
	}
	f := new(failure)
	return k, nil, cmp.Or[error](decode(r, &f.place), f)
}

// enqueue asks about an item's blocks at once. The item itself waits for the answer, and for
// the items before it, while the window lets further asks go ahead.
func (s *sender) enqueue(it item) error {
	if s.queue = append(s.queue, it); it.kind == putKind {
		s.asked++
		w := &s.message
		w.Data = w.Data[:0]
		for i := range it.blocks {
			w.Data = append(w.Data, it.blocks[i].Fingerprint[:]...)
		}
		if err := s.link.send(askKind, w.Data); err != nil {
			return err
		}
	}
	for len(s.queue) > 0 && (s.queue[0].kind != putKind || s.asked == windowAsks || len(s.queue) > 16*windowAsks) {
		if err := s.sendOldest(); err != nil {
			return err
		}
	}
	return nil
}

func (s *sender) sendOldest() (err error) {
	it := s.queue[0]
	s.queue = s.queue[1:]
	switch {
	case it.kind == putKind:
		s.asked--
		err = s.put(&it)
	case it.kind == failKind:
		return &failure{it.place, it.err}
	case s.request.DryRun:
		it.close()
	case it.kind == beginKind:
		err = s.link.sendFields(beginKind, &begin{it.place, it.base, s.forecasts[it.place]})
	default:
		it.close()
		err = s.link.send(endKind)
	}
	s.job.Advance(it.progressBytes)
	return err
}

// put waits for the answer to an item's ask, and sends the blocks that are lacking.
func (s *sender) put(it *item) error {
	k, r, err := s.receive()
	if err != nil {
		return err
	}
	lack := bitmap(r.Bytes())
	if k != lackKind || r.Err() != nil {
		return violation("it did not answer an ask")
	}
	w := &s.message
	w.Data = w.Data[:0]
	if putRuns(w, it.runs); s.request.DryRun {
		s.dryRun.add(it, lack, len(w.Data))
		return nil
	}
	lacking := it.blocks[:0]
	for i, b := range it.blocks {
		if lack.has(i) {
			lacking = append(lacking, b)
		}
	}
	if 2*len(lacking) > len(it.blocks) {
		it.blocks = lacking
		s.prefetch(it)
	}
	for i := range s.exported {
		s.exported[i].Data = s.exported[i].Data[:0]
	}
	if err := it.source.Export(lacking, func(part int, exported []byte) { s.exported[part].Bytes(exported) }); err != nil {
		return &failure{it.place, err}
	}
	body := [][]byte{w.Data}
	for _, part := range s.exported {
		body = append(body, part.Data)
	}
	return s.link.send(putKind, body...)
}

// prefetch starts reading the blocks of an item that are mostly lacking, and those of the items
// behind it, which probably are too. It waits until half a window's can be sorted by address together.
func (s *sender) prefetch(it *item) {
	var waiting []*item
	for i := range s.queue {
		if next := &s.queue[i]; next.kind == putKind && !next.prefetched {
			waiting = append(waiting, next)
		}
	}
	if !it.prefetched {
		waiting = append(waiting, it)
	} else if len(waiting) < windowAsks/2 {
		return
	}
	var lists [][]reading.Block
	for _, next := range waiting {
		lists, next.prefetched = append(lists, next.blocks), true
	}
	it.source.Prefetch(lists)
}

func (s *sender) dropQueue() {
	for _, it := range s.queue {
		it.close()
	}
	s.queue, s.asked = nil, 0
}

// sendDigests lets the receiver compare each snapshot.
func (s *sender) sendDigests() error {
	for i, v := range s.volumes {
		if _, failed := s.failures[i]; failed || v.related {
			continue
		}
		d := digester{core: s.pool.Core, link: s.link}
		for n, snap := range v.snapshots {
			if !s.verdicts[i].has.has(n) && (s.request.DryRun || !s.verdicts[i].wants.has(n)) {
				continue
			}
			digest, err := d.of(snap.version)
			if err == nil {
				err = s.link.sendFields(digestKind, &claim{place{i, n}, digest})
				if err != nil {
					d.close()
					return err
				}
			} else if !errors.Is(err, fault.ErrNotFound) {
				s.failures[i] = fmt.Sprintf("cannot verify %s: %v", snap.name, err)
			}
		}
		d.close()
	}
	return s.job.Err()
}

// finish adds what only the sender knows to the receiver's report, and sends the result back.
func (s *sender) finish() (report Report, err error) {
	if err := s.link.send(finishKind); err != nil {
		return report, err
	}
	if err := s.link.expect(reportKind, &report); err != nil {
		return Report{}, err
	}
	report.clean()
	for i, v := range s.volumes {
		if v.related {
			break
		}
		if i >= len(report.Volumes) {
			return Report{}, violation("its report leaves %q out", v.name)
		}
		report.Volumes[i].Error = cmp.Or(s.failures[i], report.Volumes[i].Error)
	}
	report.PendingBytes = s.dryRun.bytes
	if s.request.DryRun && len(s.steps) > 0 {
		report.PendingBytes += s.link.sentBytes // the offers and the asks would travel too
	}
	return report, cmp.Or(s.link.sendFields(reportKind, &report), s.link.flush())
}
