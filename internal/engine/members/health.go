package members

import (
	"time"

	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

// Scrub says when a scrub ended, and what it found.
type Scrub struct {
	Ended        time.Time `json:"ended"`
	Blocks       int64     `json:"blocks"`
	BadBlocks    int64     `json:"bad_blocks"`
	HealedBlocks int64     `json:"healed_blocks"`
	MendedCopies int64     `json:"mended_copies"`
	Devices      []Finding `json:"devices"`
	unknown      wire.Unknown
}

// Finding is what went wrong on one device during a scrub.
type Finding struct {
	Name           string `json:"name"`
	ReadErrors     uint64 `json:"read_errors"`
	ChecksumErrors uint64 `json:"checksum_errors"`
	MendedCopies   uint64 `json:"mended_copies"`
	unknown        wire.Unknown
}

// BeginFindings returns a function that lists, for each device, what has gone wrong since this call.
func (s *Set) BeginFindings() func() []Finding {
	before := map[uint64]media.Health{}
	for _, m := range s.Layout().Members {
		before[m.Serial] = s.media.Health(m.ID)
	}
	since := func(then, now uint64) uint64 { return now - min(then, now) } // the counts may have been cleared
	return func() (findings []Finding) {
		for _, m := range s.Layout().Members {
			then, now := before[m.Serial], s.media.Health(m.ID)
			findings = append(findings, Finding{
				Name: m.Name, ReadErrors: since(then.Read, now.Read), ChecksumErrors: since(then.Checksum, now.Checksum), MendedCopies: since(then.Mended, now.Mended),
			})
		}
		return findings
	}
}

func (s *Scrub) fields(f *wire.Fields) {
	wire.Time(f, 1, &s.Ended)
	wire.Int(f, 2, &s.Blocks)
	wire.Int(f, 3, &s.BadBlocks)
	wire.Int(f, 4, &s.HealedBlocks)
	wire.Int(f, 5, &s.MendedCopies)
	wire.List(f, 6, &s.Devices, (*Finding).fields)
	s.unknown.Keep(f)
}

func (d *Finding) fields(f *wire.Fields) {
	wire.Text(f, 1, &d.Name)
	wire.Int(f, 2, &d.ReadErrors)
	wire.Int(f, 3, &d.ChecksumErrors)
	wire.Int(f, 4, &d.MendedCopies)
	d.unknown.Keep(f)
}

// healthRecords is the part of the manifest's root that tells how the devices have behaved.
type healthRecords struct {
	devices []media.Record
	scrubs  []Scrub // only the last
	unknown wire.Unknown
}

func (h *healthRecords) fields(f *wire.Fields) {
	wire.List(f, 1, &h.devices, (*media.Record).Fields)
	wire.List(f, 2, &h.scrubs, (*Scrub).fields)
	h.unknown.Keep(f)
}

// EncodeHealth writes each device's error counts and usual speed, and the last scrub.
func (s *Set) EncodeHealth(w *wire.Writer) {
	l := s.Layout()
	h := healthRecords{unknown: l.unknown}
	for _, m := range l.Members {
		h.devices = append(h.devices, s.media.Record(m.ID))
	}
	if l.LastScrub != nil {
		h.scrubs = []Scrub{*l.LastScrub}
	}
	w.Fields(h.fields)
}

// DecodeHealth reads what EncodeHealth wrote.
func (s *Set) DecodeHealth(r *wire.Reader) {
	var h healthRecords
	r.Fields(h.fields)
	for _, record := range h.devices {
		s.media.Restore(record)
	}
	l := s.Layout().Copy()
	if l.unknown = h.unknown; len(h.scrubs) > 0 {
		l.LastScrub = &h.scrubs[0]
	}
	s.Publish(l)
}
