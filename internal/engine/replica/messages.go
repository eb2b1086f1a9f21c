package replica

import (
	"bytes"
	"slices"
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// kind begins a message. The values are part of the protocol.
type kind uint8

const (
	helloKind    kind = iota + 1 // each side's first
	abortKind                    // either side gives up; the body says why
	offerKind                    // the sender describes a volume
	planKind                     // the offers are over; the receiver answers with a verdict for each
	verdictKind                  // which of a volume's snapshots it has, and which it wants
	askKind                      // fingerprints; the receiver answers with a lack
	lackKind                     // a bit for each of those, set if the block must travel
	beginKind                    // a snapshot begins
	putKind                      // where the blocks of the oldest ask go, and those that were lacking
	endKind                      // the snapshot is complete
	failKind                     // the receiver cannot take a snapshot, and ignores all up to a barrier
	barrierKind                  // the receiver drops what is unfinished, and answers with a barrier
	digestKind                   // the content of a snapshot, to be compared
	finishKind                   // the receiver prunes, and answers with a report
	reportKind                   // the sender's, which is the last, completes the receiver's
	forecastKind                 // about how many bytes all the puts will cover, for showing progress
	pulseKind                    // either side is busy, and not gone
)

const (
	// askBlocks is the most fingerprints in one ask. Their blocks fill a huge page.
	askBlocks = device.HugePageBytes / block.Size
	// windowAsks is the most asks that may await their put. It bounds the receiver's memory,
	// and keeps a link with some delay busy.
	windowAsks = 24
	// maxRuns is the most runs in one put.
	maxRuns = 4096
)

type hello struct {
	oldest, newest int // the versions that a side speaks; in the answer, the one that was chosen
	pool           catalog.Identity
	request        Request
}

func (h *hello) fields(f *wire.Fields) {
	r := &h.request
	wire.Int(f, 1, &h.oldest)
	wire.Int(f, 2, &h.newest)
	wire.Text(f, 3, &h.pool)
	wire.Flag(f, 4, &r.Pull)
	wire.List(f, 5, &r.Volumes, textField)
	wire.Flag(f, 6, &r.All)
	wire.Flag(f, 7, &r.Snapshot)
	wire.Text(f, 8, &r.Prefix)
	wire.Flag(f, 9, &r.Prune)
	wire.Flag(f, 10, &r.Verify)
	wire.Flag(f, 11, &r.DryRun)
	wire.Int(f, 12, &r.RateBytes)
}

func textField(text *string, f *wire.Fields) { wire.Text(f, 1, text) }

// volume is a volume of either pool at one instant. Without its versions, it is an offer.
type volume struct {
	identity  catalog.Identity
	name      string
	history   catalog.History
	snapshots []snap // oldest first
	// related says that it is not to be sent, but that its snapshots may serve as bases.
	related bool

	head      snapshot.Version
	following catalog.Following
}

// snap is one of a volume's snapshots.
type snap struct {
	identity  catalog.Identity
	name      string
	point     catalog.Point
	sizeBytes int64
	created   time.Time
	held      bool

	version      snapshot.Version
	heldBySource bool
	mappedBlocks int64
}

func (v *volume) fields(f *wire.Fields) {
	wire.Text(f, 1, &v.identity)
	wire.Text(f, 2, &v.name)
	wire.List(f, 3, (*[]catalog.Point)(&v.history), (*catalog.Point).Fields)
	wire.List(f, 4, &v.snapshots, (*snap).fields)
	wire.Flag(f, 5, &v.related)
}

func (s *snap) fields(f *wire.Fields) {
	wire.Text(f, 1, &s.identity)
	wire.Text(f, 2, &s.name)
	wire.Text(f, 3, &s.point.Term)
	wire.Int(f, 4, &s.point.Sequence)
	wire.Int(f, 5, &s.sizeBytes)
	wire.Time(f, 6, &s.created)
	wire.Flag(f, 7, &s.held)
}

// describe copies what replication needs of a volume out of the catalog.
func describe(v *catalog.Volume) *volume {
	out := &volume{identity: v.Identity, name: v.Name, history: v.History(), head: v.Version, following: v.Following}
	for _, s := range v.Snapshots {
		out.snapshots = append(out.snapshots, snap{s.Identity, s.Name, s.Point, s.SizeBytes, s.Created, s.Held, s.Version, s.HeldBySource, s.MappedBlocks()})
	}
	return out
}

// check refuses an offer that no honest sender could have made.
func (v *volume) check() error {
	isTerm := func(p catalog.Point) bool { return p.Term == "" || len(p.Term) == catalog.IdentityBytes }
	if len(v.identity) != catalog.IdentityBytes || catalog.CheckName(v.name) != nil || len(v.history) > catalog.MaxTerms ||
		slices.ContainsFunc(v.history, func(p catalog.Point) bool { return !isTerm(p) }) {
		return violation("it offered a volume with a bad identity, name or history")
	}
	identities, names := map[catalog.Identity]bool{}, map[string]bool{}
	for _, s := range v.snapshots {
		if len(s.identity) != catalog.IdentityBytes || identities[s.identity] || names[s.name] || catalog.CheckName(s.name) != nil ||
			catalog.CheckSize(s.sizeBytes) != nil || !isTerm(s.point) || s.point.Sequence == 0 || s.created.IsZero() {
			return violation("it offered a snapshot of %q with a bad identity, name, size or time", v.name)
		}
		identities[s.identity], names[s.name] = true, true
	}
	return nil
}

// verdict is the receiver's answer to an offer. has and wants have a bit for each snapshot.
type verdict struct{ has, wants bitmap }

func (v *verdict) fields(f *wire.Fields) {
	wire.Text(f, 1, &v.has)
	wire.Text(f, 2, &v.wants)
}

// bitmap holds bit i in the bit i%8 of the byte i/8. Those beyond its end are clear.
type bitmap string

func bitmapOf(n int, isSet func(i int) bool) bitmap {
	bits := make([]byte, (n+7)/8)
	for i := range n {
		if isSet(i) {
			bits[i/8] |= 1 << (i % 8)
		}
	}
	return bitmap(bytes.TrimRight(bits, "\x00"))
}

func (b bitmap) has(i int) bool { return i/8 < len(b) && b[i/8]&(1<<(i%8)) != 0 }

// place names a snapshot by its position among the offers. It is the body of a fail.
type place struct{ volume, snapshot int }

// begin opens a snapshot. What its puts do not mention is as in base, or else a hole.
type begin struct {
	place
	base          catalog.Identity
	forecastBytes int64 // its share of the forecast
}

type forecast struct{ bytes int64 }

func (m *forecast) fields(f *wire.Fields) { wire.Int(f, 1, &m.bytes) }

// share is what is left of a snapshot's part of the forecast.
type share int64

// take returns the progress that some runs make.
func (s *share) take(runs []run) (bytes int64) {
	for _, r := range runs {
		bytes += r.count.Bytes()
	}
	bytes = min(bytes, int64(*s))
	*s -= share(bytes)
	return bytes
}

func (p *place) fields(f *wire.Fields) {
	wire.Int(f, 1, &p.volume)
	wire.Int(f, 2, &p.snapshot)
}

func (b *begin) fields(f *wire.Fields) {
	b.place.fields(f)
	wire.Text(f, 3, &b.base)
	wire.Int(f, 4, &b.forecastBytes)
}

// claim is the sender's digest of a snapshot.
type claim struct {
	place
	digest string
}

func (c *claim) fields(f *wire.Fields) {
	c.place.fields(f)
	wire.Text(f, 3, &c.digest)
}

func (r *Report) fields(f *wire.Fields) {
	wire.Int(f, 1, &r.PendingBytes)
	wire.List(f, 2, &r.Volumes, (*Result).fields)
}

func (r *Result) fields(f *wire.Fields) {
	wire.Text(f, 1, &r.Name)
	wire.Int(f, 2, &r.Snapshots)
	wire.Int(f, 3, &r.Pruned)
	wire.Text(f, 4, &r.Note)
	wire.Text(f, 5, &r.Error)
	wire.List(f, 6, &r.Differing, textField)
}

// clean makes a report from the other side fit to show.
func (r *Report) clean() {
	for i := range r.Volumes {
		v := &r.Volumes[i]
		v.Name, v.Note, v.Error, v.Differing = shown(v.Name), shown(v.Note), shown(v.Error), append([]string{}, v.Differing...)
		for n := range v.Differing {
			v.Differing[n] = shown(v.Differing[n])
		}
	}
}

// run is consecutive blocks in a put: holes, or the next ones of its ask.
type run struct {
	first, count block.Offset
	holes        bool
}

// putRuns writes each run as its distance from the end of the one before, and twice its
// length plus one for holes.
func putRuns(w *wire.Writer, runs []run) {
	wire.Put(w, len(runs))
	var end block.Offset
	for _, r := range runs {
		if wire.Put(w, r.first-end); r.holes {
			wire.Put(w, 2*r.count+1)
		} else {
			wire.Put(w, 2*r.count)
		}
		end = r.first + r.count
	}
}

// getRuns reads what putRuns wrote. The runs must lie from one block to another, and have so
// many blocks that are not holes.
func getRuns(r *wire.Reader, from, to block.Offset, blocks int) (runs []run) {
	var end, stored block.Offset
	for n := r.Count(); n > 0 && r.Require(n <= maxRuns); n-- {
		gap, length := wire.Get[block.Offset](r), wire.Get[block.Offset](r)
		next := run{end + gap, length / 2, length%2 == 1}
		if end = next.first + next.count; r.Require(gap <= to && next.count > 0 && next.count <= to && from <= next.first && end <= to) && !next.holes {
			stored += next.count
		}
		runs = append(runs, next)
	}
	r.Require(stored == block.Offset(blocks))
	return runs
}

func blocksIn(bytes int64) block.Offset { return block.Offset((bytes + block.Size - 1) / block.Size) }
