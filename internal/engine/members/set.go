package members

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/parallel"
	"dedupvol/internal/store/wire"
)

// Set is the devices of an open pool. Layout may be called at any time. The
// other methods belong to whoever takes the checkpoints.
type Set struct {
	media         *media.Set
	logger        *slog.Logger
	random        func() uint64
	layout        atomic.Pointer[Layout]
	witness       Witness
	unusablePaths []string // the paths that gave no device when the pool was opened
	mark          label.Mark
	format        wire.Format         // the least that every label must have
	unknown       wire.Unknown        // of the last record
	keysHeld      map[uint64]keysHeld // by serial

	mu   sync.Mutex
	roll label.Roll
	age  uint64 // of the last checkpoint
	// returning has the devices that are back, but that the roll still lists as out. See
	// Returning for the values.
	returning map[allocator.DeviceID]uint64
}

// NewSet returns a Set with no devices.
func NewSet(m *media.Set, logger *slog.Logger, random func() uint64, w Witness) *Set {
	s := &Set{media: m, logger: logger, random: random, witness: w, format: wire.Latest, returning: map[allocator.DeviceID]uint64{}, keysHeld: map[uint64]keysHeld{}}
	s.layout.Store(new(Layout))
	return s
}

// Layout returns the present layout, which must not be changed.
func (s *Set) Layout() *Layout { return s.layout.Load() }

// Publish makes l the layout.
func (s *Set) Publish(l *Layout) { s.layout.Store(l) }

// Assemble matches the devices of a roster to the layout that the manifest lists,
// attaches them, and publishes the layout. settled says that every current device has
// all copies of its label and of the last record. faults says what is wrong with the
// devices that are missing, stale or truncated.
//
// A stale device is attached as Returning if the pool keeps several copies, or if
// the roll lists it as out.
func (s *Set) Assemble(r *Roster, layout *Layout, degraded bool) (settled bool, faults error) {
	// The next record must not overwrite the last, so its sequence needs the other parity.
	s.mark.Sequence, s.roll, s.age, s.unusablePaths = r.last.Sequence, r.roll, r.last.Age, r.unusablePaths
	s.format, s.unknown = r.last.Format, r.last.Unknown
	for _, o := range r.offers {
		s.media.Detach(o.ID)
		s.skipTo(o.ring.Mark.Sequence)
	}
	layout.KeyTable = r.keyTable
	for i := range layout.Members {
		layout.Members[i].Label = layout.Members[i].UnlockedBy(r.keys)
	}
	settled = true
	var unplaced []*Member
	for i := range layout.Members {
		m := &layout.Members[i]
		o, err := r.match(m.Label)
		faults = errors.Join(faults, err)
		_, out := r.roll.Absence(m.Serial)
		switch stale := errors.Is(err, errStale); {
		case stale && (layout.Copies > 1 || out):
			s.noteReturn(o)
		case err == nil || o.Device != nil && !stale && degraded:
			if s.media.Attach(o.ID, o.Name, o.Device); m.Behind {
				s.media.Promote(o.ID, media.Behind)
			}
			settled = s.noteKeyTable(layout, *m, o.areas) && settled && o.ring.Last.Mark == r.last.Mark && o.ring.Copies == 2 && m.Intact(o.areas, s.format)
		default:
			if m.Path = o.Path; o.Path == "" {
				unplaced = append(unplaced, m)
			}
			continue
		}
		m.Path, m.Device = o.Path, o.Device
	}
	if len(unplaced) == 1 && len(r.unusablePaths) == 1 {
		unplaced[0].Path = r.unusablePaths[0]
	}
	s.Publish(layout)
	return settled, faults
}

// skipTo raises the sequence so that the next mark is later than the given one. It goes
// in steps of two, since the parity chooses the page that a record is written to.
func (s *Set) skipTo(sequence uint64) {
	if sequence > s.mark.Sequence {
		s.mark.Sequence += (sequence - s.mark.Sequence + 1) &^ 1
	}
}

// HasLastCheckpoint reports whether a device of a roster holds its share of the last manifest.
func (r *Roster) HasLastCheckpoint(m Member) bool {
	return slices.ContainsFunc(r.offers, func(o labelled) bool {
		return o.Serial == m.Serial && o.Device == m.Device && !m.Behind && (!r.isStale(o) || o.ring.Last.Mark == r.last.Mark)
	})
}

// WriteMarks announces the next checkpoint to every device, and syncs.
func (s *Set) WriteMarks() error {
	s.mark = label.Mark{Sequence: s.mark.Sequence + 1, Nonce: s.random()}
	return s.writeAll(func(m Member) error { return cmp.Or(s.wipeFormerKeyTable(m), m.WriteMark(s.media, s.mark)) })
}

// WriteRecords commits the checkpoint that WriteMarks announced. root is where
// the top of its manifest lies.
func (s *Set) WriteRecords(record label.Record, root *blob.Blob) error {
	record.Mark, record.Unknown = s.mark, s.unknown
	for _, m := range s.Layout().Members {
		if len(record.Holders) < label.MaxHolders && root.Touches([]allocator.Extent{m.Usable()}) {
			record.Holders = append(record.Holders, m.Label)
		}
	}
	if err := s.writeAll(func(m Member) error { return m.WriteRecord(s.media, record) }); err != nil {
		return err
	}
	s.mu.Lock()
	s.age = record.Age
	s.mu.Unlock()
	return s.writeKeyTable()
}

// writeAll writes to every device, and syncs.
func (s *Set) writeAll(write func(Member) error) error {
	all := s.Layout().Members
	if err := s.media.Each(len(all), func(i int) error { return write(all[i]) }); err != nil {
		return err
	}
	return s.media.Sync()
}

// Upgraded reports whether the devices are in the latest format. It must not overlap with Upgrade.
func (s *Set) Upgraded() bool { return s.format == wire.Latest }

// Upgrade relabels the devices of a pool in an older format, so that older builds refuse
// it before anything in the latest format is written.
func (s *Set) Upgrade() error {
	if s.format == wire.Latest {
		return nil
	}
	for _, m := range s.Layout().Members {
		if err := s.media.Use(m.ID, m.Write); err != nil {
			return fmt.Errorf("writing the label of %s: %w", m.Name, err)
		}
	}
	s.logger.Info("upgraded the on-disk format", "from", s.format, "to", wire.Latest)
	s.format = wire.Latest
	return nil
}

// preload is label.Preload with the media's way of running requests side by side.
func (s *Set) preload(d device.Device) device.Device {
	return label.Preload(d, cmp.Or[parallel.Runner](s.media.Runner, parallel.Goroutines{}))
}

// Verify reads the label areas, and returns an error for each device whose area is damaged.
func (s *Set) Verify() (faults []error) {
	for _, m := range s.Layout().Members {
		if s.media.State(m.ID) >= media.Behind && (!m.Intact(m.Device, s.format) || m.ReadRing(m.Device).Copies < 2) {
			faults = append(faults, fmt.Errorf("a copy of the label or the checkpoint record of %s is damaged", m.Name))
		}
		if s.media.State(m.ID) >= media.Behind && !m.holdsKeyTable(m.Device, s.Layout().encodedKeyTable()) {
			faults = append(faults, fmt.Errorf("a copy of the key slots on %s is damaged", m.Name))
		}
	}
	return faults
}

// MendLabels writes again the labels that are damaged, or that missed an upgrade because
// their device was out. It does the same for the key slots.
func (s *Set) MendLabels() error {
	for _, m := range s.Layout().Members {
		if !s.media.Writable(m.ID) {
			continue
		}
		areas := s.preload(m.Device)
		if s.noteKeyTable(s.Layout(), m, areas); !m.Intact(areas, s.format) {
			s.logger.Warn("writing a damaged or outdated label again", "device", m.Name)
			if err := s.media.Use(m.ID, m.Write); err != nil {
				return err
			}
		}
	}
	return s.writeKeyTable()
}

// Close closes every device.
func (s *Set) Close() (err error) {
	for _, m := range s.Layout().Members {
		err = errors.Join(err, s.media.Close(m.ID))
	}
	return err
}
