package members

import (
	"bytes"
	"fmt"
	"slices"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

// The layout's table of key slots goes to the devices at the end of a checkpoint. By then the
// roll lists every device that misses it, and a device that has joined or changed its size is
// in the manifest. So no slot is ever written to a place that the pool could forget.

// keysHeld says that a device of some size has all its copies of one table.
type keysHeld struct {
	sizeBytes  int64
	generation uint64
}

// encodedKeyTable returns nil for a pool that is not encrypted.
func (l *Layout) encodedKeyTable() []byte {
	if m := l.Members[0]; m.Keys != nil {
		return l.KeyTable.Encode(m.Pool, m.Keys)
	}
	return nil
}

// holdsKeyTable reports whether every copy on a device is the given one, which is nil if there is to be none.
func (m Member) holdsKeyTable(d device.Device, table []byte) bool {
	if table == nil {
		return true
	}
	copies, _ := m.ReadKeyTables(d) // one that cannot be read is missing
	return len(copies) == label.KeyCopies && !slices.ContainsFunc(copies, func(c []byte) bool { return !bytes.Equal(c, table) })
}

// noteKeyTable reads a device's copies of the table, and reports whether they are right. If
// not, the next writeKeyTable replaces them.
func (s *Set) noteKeyTable(l *Layout, m Member, d device.Device) bool {
	right := m.holdsKeyTable(d, l.encodedKeyTable())
	if s.keysHeld[m.Serial] = (keysHeld{sizeBytes: m.SizeBytes}); right {
		s.keysHeld[m.Serial] = keysHeld{m.SizeBytes, l.KeyTable.Generation}
	}
	return right
}

// writeKeyTable makes the table durable on each device that takes writes and lacks it.
func (s *Set) writeKeyTable() error {
	l := s.Layout()
	if l.Members[0].Keys == nil {
		return nil
	}
	wanted := func(m Member) keysHeld { return keysHeld{m.SizeBytes, l.KeyTable.Generation} }
	lacking := slices.DeleteFunc(slices.Clone(l.Members), func(m Member) bool { return s.keysHeld[m.Serial] == wanted(m) || !s.media.Writable(m.ID) })
	if len(lacking) == 0 {
		return nil
	}
	table := l.encodedKeyTable()
	for page := range label.KeyPages {
		err := s.media.Each(len(lacking), func(i int) error { return lacking[i].WriteKeyTable(s.media, page, table) })
		if err == nil {
			err = s.media.Sync()
		}
		if err != nil {
			return fmt.Errorf("writing the key slots: %w", err)
		}
	}
	for _, m := range lacking {
		s.keysHeld[m.Serial] = wanted(m) // one that has just been lost is read again when it returns
	}
	return nil
}

// wipeFormerKeyTable zeroes the copies at what was a device's back, if the checkpoint that is
// beginning changes its size. They would otherwise outlast the removal of a key.
func (s *Set) wipeFormerKeyTable(m Member) error {
	held, known := s.keysHeld[m.Serial]
	if m.Keys == nil || !known || held.sizeBytes == m.SizeBytes {
		return nil
	}
	m.SizeBytes = held.sizeBytes
	return m.WipeBackKeyTables(s.media)
}
