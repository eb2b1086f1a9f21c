package label

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

const (
	firstRecordPage = 1
	markPage        = 3

	// MaxRootBytes is the room in a Record for its Root.
	MaxRootBytes = maxBodyBytes - 1536
	// MaxHolders is how many Holders fit beside it.
	MaxHolders = 4
)

// Mark identifies a checkpoint. It is written to every device, and synced with the
// checkpoint's content, before the Record is written to any. So a crash cannot leave a
// device with a mark older than the last Record: such a device is an old copy.
type Mark struct{ Sequence, Nonce uint64 }

// Record commits a checkpoint.
//
//	body  sequence | nonce | clean | root | holder count | holders' labels | age (not in format 1) | fields
//
// A mark is stored as a record without root and holders.
type Record struct {
	Mark
	// Clean says that the pool was closed, so no journal follows.
	Clean bool
	// Root leads to the manifest.
	Root []byte
	// Holders are devices that the manifest lies on. The list of devices is in the
	// manifest, so without this no error could name them when they are missing.
	Holders []Label
	// Age is that of the log's head. Every segment born earlier is complete.
	Age uint64
	// Format is that of the manifest and the journal. The envelope holds it.
	Format wire.Format
	// Features are those that the manifest and the journal after it use.
	Features []wire.Feature
	Unknown  wire.Unknown
}

func (r *Record) fields(f *wire.Fields) {
	wire.List(f, 1, &r.Features, func(name *wire.Feature, f *wire.Fields) { wire.Text(f, 1, name) })
	r.Unknown.Keep(f)
}

func (l Label) seed() uint64 { return l.Pool[0] ^ l.Serial }

func (l Label) writeRing(m *media.Set, page int64, r Record) error {
	var w wire.Writer
	wire.Put(&w, r.Sequence, r.Nonce)
	w.Bool(r.Clean)
	w.Bytes(r.Root)
	wire.Put(&w, len(r.Holders))
	for _, holder := range r.Holders {
		holder.Encode(&w)
	}
	wire.Put(&w, r.Age)
	w.Fields(r.fields)
	return l.writePage(m, page, w.Data)
}

// writePage is writeEnds for a page that an encrypted pool signs.
func (l Label) writePage(m *media.Set, page int64, body []byte) error {
	if l.Keys != nil {
		body = l.Keys.Sign(body, l.binding(FormatVersion, page))
	}
	return l.writeEnds(m, page, body)
}

func (l Label) binding(version uint32, page int64) crypt.Binding {
	return crypt.LabelPage.At(l.Pool[0], l.Pool[1], l.Serial, uint64(version), uint64(page))
}

// readSigned reads one copy of what writePage wrote. The body still ends in its signature.
func (l Label) readSigned(d device.Device, area, page int64) (version uint32, body []byte, err error) {
	version, body, err = readPage(d, area+page*pageBytes, l.seed())
	if err == nil && l.Keys != nil && !l.Keys.Signed(body, l.binding(version, page)) {
		return 0, nil, ErrNone
	}
	return version, body, err
}

// writeEnds writes a page to both ends of l's device, side by side.
func (l Label) writeEnds(m *media.Set, page int64, body []byte) error {
	sealed, ends := seal(FormatVersion, body, l.seed()), areas(l.SizeBytes)
	return m.Each(len(ends), func(i int) error { return m.WriteAt(sealed, allocator.At(l.ID, ends[i]+page*pageBytes)) })
}

// WriteMark writes a mark to both ends of l's device.
func (l Label) WriteMark(m *media.Set, mark Mark) error {
	return l.writeRing(m, markPage, Record{Mark: mark})
}

// WriteRecord writes a record to both ends of l's device. It leaves the record
// before it alone, provided that their sequences differ in parity.
func (l Label) WriteRecord(m *media.Set, r Record) error {
	return l.writeRing(m, firstRecordPage+int64(r.Sequence%2), r)
}

// Ring is what the record and mark pages at both ends of a device hold.
type Ring struct {
	Last   Record // the newest; its sequence is 0 if there is none
	Copies int    // of Last
	Mark   Mark   // the newest mark or record
	// Unreadable is the error of a record that could be read at neither end.
	Unreadable error
}

// ReadRing reads both rings of l's device.
func (l Label) ReadRing(d device.Device) (ring Ring) {
	for page := int64(firstRecordPage); page <= markPage; page++ {
		var failures []error
		for _, area := range areas(l.SizeBytes) {
			version, body, err := l.readSigned(d, area, page)
			if err == nil {
				ring.note(wire.Format(version).NewReader(body), page != markPage)
			} else if err != ErrNone { //nolint:errorlint // never wrapped
				failures = append(failures, err)
			}
		}
		if len(failures) == 2 && page != markPage {
			ring.Unreadable = failures[0]
		}
	}
	return ring
}

// note takes one page into account. committed says that it holds a record and not a
// mark.
func (ring *Ring) note(r *wire.Reader, committed bool) {
	record := Record{Mark: Mark{wire.Get[uint64](r), wire.Get[uint64](r)}, Clean: r.Bool(), Root: r.Bytes(), Format: r.Format}
	for range min(r.Count(), MaxHolders) {
		record.Holders = append(record.Holders, Decode(r))
	}
	if r.Format >= wire.Format2 {
		record.Age = wire.Get[uint64](r)
	}
	if r.Fields(record.fields); r.Err() != nil {
		return
	}
	if record.Sequence > ring.Mark.Sequence {
		ring.Mark = record.Mark
	}
	if committed && record.Sequence > ring.Last.Sequence {
		ring.Last, ring.Copies = record, 0
	}
	if committed && record.Mark == ring.Last.Mark {
		ring.Copies++
	}
}

// Covers reports whether the device has all of its share of a checkpoint.
func (ring Ring) Covers(m Mark) bool { return ring.Mark.Sequence > m.Sequence || ring.Mark == m }
