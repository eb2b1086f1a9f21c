package members

import (
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/media"
)

// Set is the devices of an open pool. Layout may be called at any time. The
// other methods belong to whoever takes the checkpoints.
type Set struct {
	media  *media.Set
	logger *slog.Logger
	random func() uint64
	layout atomic.Pointer[Layout]
	mark   label.Mark
}

// NewSet returns a Set with no devices.
func NewSet(m *media.Set, logger *slog.Logger, random func() uint64) *Set {
	s := &Set{media: m, logger: logger, random: random}
	s.layout.Store(new(Layout))
	return s
}

// Layout returns the present layout, which must not be changed.
func (s *Set) Layout() *Layout { return s.layout.Load() }

// Publish makes l the layout.
func (s *Set) Publish(l *Layout) { s.layout.Store(l) }

// Assemble keeps those of a roster's devices that the manifest lists. settled
// says that each has all copies of its label and of the last record, and
// faults what is wrong with the others.
func (s *Set) Assemble(r *Roster, listed []label.Label) (settled bool, faults error) {
	for _, o := range r.offers {
		s.media.Detach(o.ID)
		s.mark.Sequence = max(s.mark.Sequence, o.ring.Mark.Sequence)
	}
	// The next record must take the other slot than the last.
	s.mark.Sequence += (s.mark.Sequence ^ r.last.Sequence) & 1
	layout := new(Layout)
	settled = true
	for _, l := range listed {
		o, err := r.match(l)
		if faults = errors.Join(faults, err); o.Device != nil {
			s.media.Attach(o.ID, o.Name, o.Device)
			settled = settled && o.ring.Last.Mark == r.last.Mark && o.ring.Copies == 2 && l.Intact(o.Device)
		}
		layout.Members = append(layout.Members, o.Member)
	}
	s.Publish(layout)
	return settled, faults
}

// WriteMarks announces the next checkpoint to every device, and syncs.
func (s *Set) WriteMarks() error {
	s.mark = label.Mark{Sequence: s.mark.Sequence + 1, Nonce: s.random()}
	return s.writeAll(func(m Member) error { return m.WriteMark(s.media, s.mark) })
}

// WriteRecords commits the checkpoint that WriteMarks announced. root is where
// the top of its manifest lies.
func (s *Set) WriteRecords(record label.Record, root *blob.Blob) error {
	record.Mark = s.mark
	for _, m := range s.Layout().Members {
		if len(record.Holders) < label.MaxHolders && root.Touches([]allocator.Extent{m.Usable()}) {
			record.Holders = append(record.Holders, m.Label)
		}
	}
	return s.writeAll(func(m Member) error { return m.WriteRecord(s.media, record) })
}

// writeAll writes to every device, and syncs.
func (s *Set) writeAll(write func(Member) error) error {
	for _, m := range s.Layout().Members {
		if err := write(m); err != nil {
			return err
		}
	}
	return s.media.Sync()
}

// Relabel writes every label in the latest format.
func (s *Set) Relabel() error {
	for _, m := range s.Layout().Members {
		if err := m.Write(m.Device); err != nil {
			return fmt.Errorf("writing the label of %s: %w", m.Name, err)
		}
	}
	return nil
}

// MendLabels writes again the labels that are damaged.
func (s *Set) MendLabels() error {
	for _, m := range s.Layout().Members {
		if !m.Intact(m.Device) {
			s.logger.Warn("writing a damaged label again", "device", m.Name)
			if err := m.Write(m.Device); err != nil {
				return err
			}
		}
	}
	return nil
}

// Close closes every device.
func (s *Set) Close() (err error) {
	for _, m := range s.Layout().Members {
		if m.Device != nil {
			err = errors.Join(err, m.Device.Close())
		}
	}
	return err
}
