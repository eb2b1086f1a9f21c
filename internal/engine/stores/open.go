package stores

import (
	"slices"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// Opening is what Open found besides the stores: where the core has to go on from.
type Opening struct {
	// Record is that of the last checkpoint.
	label.Record
	Lineage
	Catalog *catalog.Catalog
	// Settled says that each device has all copies of its label and of that record.
	Settled bool
	// LeftBehind, in a degraded pool, says that the pool has gone on without these devices.
	LeftBehind bool
}

// Open reads the last checkpoint of the pool that some devices, in any order, make up. Offers
// that are unusable or were removed are ignored if the pool is whole without them. It closes
// the devices that it does not use, which on failure is all of them.
func Open(offers []members.Offer, options Options) (s *Stores, o *Opening, err error) {
	defer func() {
		for _, offer := range offers {
			used := func(m members.Member) bool { return m.Device == offer.Device }
			if offer.Device != nil && (err != nil || !slices.ContainsFunc(s.Members.Layout().Members, used)) {
				_ = offer.Device.Close() // nothing was written that has not been synced
			}
		}
	}()
	r, err := members.UnlockRoster(offers, options.Executor, options.Key, options.Crypt)
	if err != nil {
		return nil, nil, err
	}
	leftBehind := r.CheckWitness(options.Witness)
	if leftBehind != nil && !options.Degraded {
		return nil, nil, leftBehind
	}
	s, o = newStores(options, r.First().SegmentBytes), &Opening{Record: r.Last(), Catalog: catalog.New(), LeftBehind: leftBehind != nil}
	s.PoolID, s.Blobs.Keys = r.First().Pool, r.Keys()
	if err := s.open(r, o); err != nil {
		s.Jobs.Stop()
		return nil, nil, err
	}
	return s, o, nil
}

func (s *Stores) open(r *members.Roster, o *Opening) error {
	log, err := s.load(r, o)
	if err != nil {
		return err
	}
	if s.Options.Degraded {
		s.Media.Fail(fault.Newf(fault.ErrReadOnly, "the pool is served degraded, which is read-only"))
	} else if err := s.Media.SyncDevices(); err != nil {
		// What a killed process left in a cache must be durable before it is built on.
		return err
	} else if s.Options.Inspect && (s.Members.HasUnrecordedAbsence() || o.Clean && o.Format < wire.Latest) {
		s.inspection = inspectingCheckpoint
		s.Media.Fail(errInspecting)
	}
	s.assemble(log, o.Catalog.Tree)
	// A missing device may hold a newer checkpoint, whose pages look free to us. So it is
	// recorded as out before anything is written, or it could bring that checkpoint back
	// after we have overwritten it.
	if !s.ReadOnlyByChoice() && r.MayLackRecord() {
		return s.Media.Sync()
	}
	return nil
}

// load reads the manifest and checks the devices against it.
func (s *Stores) load(r *members.Roster, o *Opening) (log *segment.Log, err error) {
	r.Attach(s.Media)
	root, layout, err := s.readManifestRoot(r.Last())
	if err != nil {
		return nil, r.Blame(err)
	}
	var faults error
	o.Settled, faults = s.Members.Assemble(r, layout, s.Options.Degraded)
	for _, m := range layout.Members {
		s.Space.Free(m.Usable())
	}
	if faults == nil {
		return s.readManifest(root, o)
	}
	log, err = s.readManifest(root, o)
	s.VoidReturning()
	dispensable := layout.Copies > 1 || s.Members.HasAbsences() || err == nil && lacksOnlyDrained(s.Members.Layout())
	if !s.Options.Degraded && (log == nil || !dispensable || !s.isWhole(r)) {
		return nil, fault.Newf(fault.ErrIncomplete, "%w", faults)
	}
	s.Logger.Warn("the pool is opened without some of its devices", "cause", faults)
	s.Media.RecordSoon()
	return log, err
}

// lacksOnlyDrained reports whether each device that is missing had been closed to new data.
func lacksOnlyDrained(l *members.Layout) bool {
	return !slices.ContainsFunc(l.Members, func(m members.Member) bool { return m.Device == nil && members.OpenIn(m.Usable(), l.Fences) > 0 })
}
