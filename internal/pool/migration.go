package pool

import (
	"cmp"
	"context"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// Range is a range of a device's bytes. An End of 0 means the device's end.
type Range struct {
	Start int64 `json:"start"`
	End   int64 `json:"end"`
}

// on returns the range's addresses.
func (r Range) on(m member) (allocator.Extent, error) {
	end := min(cmp.Or(r.End, m.SizeBytes), m.SizeBytes)
	if r.Start < 0 || r.Start >= end {
		return allocator.Extent{}, fault.Newf(ErrInvalid, "the range %d:%d holds nothing of %s, which has %d bytes", r.Start, r.End, m.Name, m.SizeBytes)
	}
	return allocator.Span(allocator.At(m.ID, r.Start), end-r.Start), nil
}

// Migration asks for devices, or a range of one, to be emptied.
type Migration struct {
	From  []string `json:"from"`
	To    []string `json:"to"`    // for the data; empty means all others
	Range *Range   `json:"range"` // widened to whole segments
	// RateBytes limits the bytes moved per second. With 0, the migration
	// runs flat out but gives way to clients.
	RateBytes int64 `json:"rate_bytes"`
}

// migration is a Migration as the manifest keeps it.
type migration struct {
	ranges     []allocator.Extent
	to         []allocator.DeviceID
	fences     []allocator.Extent // as they were before; a cancel restores them
	rateBytes  int64
	totalBytes int64
	roomBytes  int64
}

func (m *migration) encode(w *wire.Writer) {
	putExtents(w, m.ranges)
	putExtents(w, m.fences)
	wire.Put(w, m.rateBytes, m.totalBytes, m.roomBytes, int64(len(m.to)))
	wire.Put(w, m.to...)
}

func decodeMigration(r *wire.Reader) *migration {
	m := &migration{ranges: getExtents(r), fences: getExtents(r)}
	m.rateBytes, m.totalBytes, m.roomBytes = wire.Get[int64](r), wire.Get[int64](r), wire.Get[int64](r)
	for range r.Count() {
		m.to = append(m.to, wire.Get[allocator.DeviceID](r))
	}
	return m
}

func (m *migration) isSource(id allocator.DeviceID) bool {
	return slices.ContainsFunc(m.ranges, allocator.Whole(id).Overlaps)
}

func (m *migration) isTarget(id allocator.DeviceID) bool { return slices.Contains(m.to, id) }

// targets returns the test for where data may go, or nil for anywhere.
func (m *migration) targets() func(allocator.DeviceID) bool {
	if len(m.to) == 0 {
		return nil
	}
	return m.isTarget
}

// resolve turns names into addresses.
func (l *layout) resolve(request Migration) (*migration, error) {
	switch {
	case len(request.From) == 0:
		return nil, fault.Newf(ErrInvalid, "name a device to migrate from")
	case request.Range != nil && len(request.From) > 1:
		return nil, fault.Newf(ErrInvalid, "a range goes with one device to migrate from, not %d", len(request.From))
	case request.RateBytes < 0:
		return nil, fault.Newf(ErrInvalid, "the rate cannot be negative")
	}
	m := &migration{fences: l.fences, rateBytes: request.RateBytes}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(request.From))) {
		from, err := l.find(name)
		if err != nil {
			return nil, err
		}
		e := allocator.Whole(from.ID)
		if request.Range != nil {
			if e, err = request.Range.on(from); err != nil {
				return nil, err
			}
			mask := allocator.Address(from.SegmentBytes - 1)
			e = allocator.Extent{Start: e.Start &^ mask, End: (e.End + mask) &^ mask}
		}
		m.ranges = append(m.ranges, e)
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(request.To))) {
		to, err := l.find(name)
		if err != nil {
			return nil, err
		}
		if openIn(to.Usable(), m.allFences(to.SegmentBytes)) == 0 {
			return nil, fault.Newf(ErrInvalid, "%s cannot receive data: it is being migrated from, or was drained and not reopened", name)
		}
		m.to = append(m.to, to.ID)
	}
	return m, nil
}

// allFences returns the fences while m runs, with those that touch joined.
func (m *migration) allFences(segmentBytes int64) []allocator.Extent {
	a := allocator.New(segmentBytes)
	a.SetFences(slices.Concat(m.fences, m.ranges))
	return a.Fences()
}

// weigh counts what m has to move and the room that there is for it.
func (p *Pool) weigh(l *layout, m *migration) (missing int64) {
	size := p.segments.SegmentBytes()
	fences := m.allFences(size)
	var moving, staying, stayingOnTargets int64
	m.totalBytes = 0
	for at, info := range p.segments.All() {
		footprint := segment.Footprint(int64(info.LiveBlocks), int64(info.LiveBytes))
		switch {
		case slices.ContainsFunc(m.ranges, p.segments.Extent(at).Overlaps):
			moving, m.totalBytes = moving+footprint, m.totalBytes+int64(info.LiveBytes)
		case m.isTarget(at.Device()):
			stayingOnTargets += footprint
			fallthrough
		default:
			staying += footprint
		}
	}
	room := p.roomIn(l.openBytes(fences, nil)) - staying - p.blobs.Bytes(0)
	if len(m.to) > 0 {
		for _, id := range m.to {
			stayingOnTargets += p.blobs.Bytes(id)
		}
		room = min(room, l.openBytes(fences, m.isTarget)/size*(size-2*allocator.PageBytes)-stayingOnTargets)
	}
	m.roomBytes = max(0, room)
	return moving - room
}

// plan checks a request and that it fits. It goes by live data: before it
// refuses, it counts again and sheds dead metadata.
func (p *Pool) plan(ctx context.Context, request Migration) (*migration, error) {
	l := p.currentLayout()
	m, err := l.resolve(request)
	if err != nil {
		return nil, err
	}
	if err := p.catchUp(); err != nil {
		return nil, err
	}
	if !p.currentLedger().exact() || p.segments.Usage(0).Stale > 0 {
		if _, err := p.survey(ctx); err != nil {
			return nil, err
		}
	}
	if p.weigh(&l, m) <= 0 {
		return m, nil
	}
	_ = p.compact(ctx, nil) // if it fails, the figure is merely higher
	if missing := p.weigh(&l, m); missing > 0 {
		return m, fault.Newf(ErrNoSpace, "the data does not fit elsewhere: %d bytes are missing (%d to move, room for %d); add a device, or delete snapshots or volumes",
			missing, m.totalBytes, m.roomBytes)
	}
	return m, nil
}

// PlanMigration says what a migration would move, and changes nothing.
func (p *Pool) PlanMigration(ctx context.Context, request Migration) (MigrationStatus, error) {
	ctx, _, end := p.work.begin(ctx, "", nil)
	defer end()
	m, err := p.plan(ctx, request)
	if m == nil {
		return p.describe(nil), err
	}
	status := p.describe(newDrain(m))
	status.State = "planned"
	return status, err
}

// StartMigration records a migration durably and closes its ranges to
// allocation. In a server it also begins to run. Asking for the one that is
// under way joins it.
func (p *Pool) StartMigration(ctx context.Context, request Migration) (MigrationStatus, error) {
	d, err := p.startMigration(ctx, request)
	return p.describe(d), err
}

func (p *Pool) startMigration(ctx context.Context, request Migration) (*drain, error) {
	ctx, _, end := p.work.begin(ctx, "", nil)
	defer end()
	p.admin.Lock()
	defer p.admin.Unlock()
	if l := p.currentLayout(); l.migration != nil {
		m, err := l.resolve(request)
		if err != nil {
			return nil, err
		}
		if slices.Equal(m.ranges, l.migration.ranges) && slices.Equal(m.to, l.migration.to) {
			return p.drain.Load(), nil
		}
		return nil, errMigrating
	}
	m, err := p.plan(ctx, request)
	if err != nil {
		return nil, err
	}
	if err := p.makeWay(ctx, m); err != nil {
		return nil, err
	}
	d := newDrain(m)
	if err := p.changeLayout(func(l *layout) error {
		l.fences, l.migration = slices.Concat(l.fences, m.ranges), m
		p.drain.Store(d)
		return nil
	}); err != nil {
		return nil, err
	}
	if p.options.Background {
		p.runDrain(d)
	}
	return d, nil
}

// makeWay cleans until the reserves can be had outside of m's ranges. Without
// that, closing those could leave no room for the next checkpoint.
func (p *Pool) makeWay(ctx context.Context, m *migration) error {
	size, r := p.segments.SegmentBytes(), p.reserves.Load()
	c := p.cleaning(nil)
	c.Leave = m.ranges
	for fences, gained := m.allFences(size), true; ; {
		var free int64
		for _, e := range p.space.Census().Free {
			free += openIn(e, fences)
		}
		missing := r.metadataBytes + int64(r.floor(trimming))*size - free
		if missing <= 0 || !gained && free >= r.checkpointBytes+logSegments*size {
			return nil
		}
		if !gained {
			return fault.Newf(ErrNoSpace, "the rest of the pool is too full to work in: %d bytes are missing; add a device, or delete snapshots or volumes", missing)
		}
		var err error
		if gained, err = p.mover.Clean(ctx, c); err != nil {
			return err
		}
	}
}

var errMigrating = fault.Newf(ErrBusy, "another migration is under way; see `dedupvol migrate status`, or end it with `dedupvol migrate cancel`")
