package segment

import (
	"encoding/binary"
	"errors"
	"sort"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// A summary lists a segment's blocks in write order. Its pages run backwards
// from the segment's end, so that page n has its address before it is written.
//
//	page   entry... | zeroes | count u16 | checksum u64 (XXH3, seeded with salt + page number)
//	entry  fingerprint [32] | position in the segment u32 | stored length u16
const (
	entryBytes  = 38
	countAt     = pageBytes - 10
	pageEntries = countAt / entryBytes
)

// Entry describes one stored block.
type Entry struct {
	Fingerprint block.Fingerprint
	Address     allocator.Address
	Length      uint16
}

// PageID names a summary page of one use of a segment.
type PageID struct {
	Segment allocator.Address
	Salt    Salt
	Number  uint16
}

// Location is an entry and the summary page that lists it.
type Location struct {
	Entry
	Page PageID
}

func summaryPages(entries int) int { return (entries + pageEntries - 1) / pageEntries }

// Footprint returns what a segment of nothing but these blocks would fill.
func Footprint(blocks, bytes int64) int64 { return bytes + blocks*pageBytes/pageEntries }

func summarySum(page []byte, salt Salt, number int) uint64 {
	return xxh3.HashSeed(page[:pageBytes-8], uint64(salt)+uint64(number))
}

// summary is the summary of a segment that is being filled.
type summary struct {
	extent  allocator.Extent
	salt    Salt
	entries []Entry
	keys    *crypt.Keys // nil unless the pool is encrypted
}

// start returns where the summary would begin with some more entries.
func (s *summary) start(more int) allocator.Address {
	return s.extent.End.Add(-int64(summaryPages(len(s.entries)+more)) * pageBytes)
}

func (s *summary) add(e Entry) Location {
	s.entries = append(s.entries, e)
	return Location{e, PageID{s.extent.Start, s.salt, uint16((len(s.entries) - 1) / pageEntries)}}
}

func (s *summary) page(n int) []Entry {
	return s.entries[min(n*pageEntries, len(s.entries)):min((n+1)*pageEntries, len(s.entries))]
}

func (s *summary) encode() []byte {
	pages := summaryPages(len(s.entries))
	out := make([]byte, pages*pageBytes)
	for n := range pages {
		page, entries := out[(pages-1-n)*pageBytes:][:pageBytes], s.page(n)
		if s.keys != nil {
			sealSummaryPage(s.keys, page, PageID{s.extent.Start, s.salt, uint16(n)}, entries)
			continue
		}
		appendEntries(page[:0], entries, s.extent.Start)
		binary.LittleEndian.PutUint16(page[countAt:], uint16(len(entries)))
		binary.LittleEndian.PutUint64(page[countAt+2:], summarySum(page, s.salt, n))
	}
	return out
}

func appendEntries(out []byte, entries []Entry, segment allocator.Address) []byte {
	for i := range entries {
		e := &entries[i]
		out = binary.LittleEndian.AppendUint32(append(out, e.Fingerprint[:]...), uint32(e.Address-segment))
		out = binary.LittleEndian.AppendUint16(out, e.Length)
	}
	return out
}

func decodeEntry(field []byte, segment allocator.Extent) (Entry, bool) {
	if len(field) < entryBytes {
		return Entry{}, false
	}
	e := Entry{block.Fingerprint(field), segment.Start.Add(int64(binary.LittleEndian.Uint32(field[32:]))), binary.LittleEndian.Uint16(field[36:])}
	return e, e.fitsIn(segment)
}

func (e *Entry) fitsIn(segment allocator.Extent) bool {
	return e.Length > 0 && e.Length <= block.MaxStoredBytes && e.Address.Add(int64(e.Length)) <= segment.End
}

func decodeSummaryPage(page []byte, id PageID, segmentBytes int64) ([]Entry, bool) {
	count := int(binary.LittleEndian.Uint16(page[countAt:]))
	if count > pageEntries || binary.LittleEndian.Uint64(page[countAt+2:]) != summarySum(page, id.Salt, int(id.Number)) {
		return nil, false
	}
	entries := make([]Entry, count)
	for i := range entries {
		var ok bool
		if entries[i], ok = decodeEntry(page[i*entryBytes:], allocator.Span(id.Segment, segmentBytes)); !ok {
			return nil, false
		}
	}
	return entries, true
}

// Page returns a summary page, and whether it can still grow. A page past the
// summary's end is empty. The caller must not change the entries.
func (l *Log) Page(id PageID) (entries []Entry, growing bool, err error) {
	return l.page(id, readingPage)
}

// TryPage is Page, but fails rather than wait for a device.
func (l *Log) TryPage(id PageID) (entries []Entry, growing bool, err error) {
	return l.page(id, tryingPage)
}

// pageAccess says how much is done to get a summary page.
type pageAccess uint8

const (
	tryingPage  pageAccess = iota // it is taken only from memory
	readingPage                   // the copies are read until one is right
	mendingPage                   // all are read, and the wrong ones mended
)

var errNotInMemory = errors.New("the summary page is not in memory")

// MendSummary reads every copy of a segment's summary, and mends the bad ones.
// The segment must not be freed meanwhile.
func (l *Log) MendSummary(segment allocator.Address) {
	info := l.Table.Get(segment)
	for n := range info.SummaryPages {
		_, _, _ = l.page(PageID{segment, info.Salt, n}, mendingPage) // a check reports what is lost
	}
}

func (l *Log) page(id PageID, access pageAccess) (entries []Entry, growing bool, err error) {
	if !l.isWritten(id.Segment) {
		l.mu.Lock()
		if s := l.summaries[id.Segment]; s != nil && s.salt == id.Salt {
			defer l.mu.Unlock()
			return s.page(int(id.Number)), true, nil
		}
		l.mu.Unlock()
	}
	info := l.Table.Get(id.Segment)
	if info.Salt != id.Salt || id.Number >= info.SummaryPages {
		return nil, true, nil
	}
	page := make([]byte, pageBytes)
	at := l.Table.Extent(id.Segment).End.Add(-(int64(id.Number) + 1) * pageBytes)
	decode := func() error {
		var ok bool
		if entries, ok = l.decodePage(page, id); !ok {
			return wire.ErrChecksum
		}
		return nil
	}
	if access != mendingPage && l.readSummaryCopy(page, id, info, access, decode) {
		return entries, false, nil
	}
	if access == tryingPage {
		// Even a try can make the kernel read a slow device.
		if info.SummaryCopy != 0 || !l.TryReadAt(page, at) || decode() != nil {
			return nil, false, errNotInMemory
		}
	} else if access == mendingPage {
		err = l.readVerified(page, at, redundancy.Mend, decode)
	} else if l.ReadAt(page, at) != nil || decode() != nil {
		err = l.readVerified(page, at, redundancy.UntilGood, decode)
	}
	if err != nil {
		return nil, false, redundancy.Damaged("summary on "+l.Media.Place(at), err)
	}
	return entries, false, nil
}

// Summary returns a segment's entries in address order. With an error, it
// still returns those of the pages that are whole.
func (l *Log) Summary(segment allocator.Address) (all []Location, err error) {
	info := l.Table.Get(segment)
	// One request fetches the pages, unless they are still in memory.
	pages := make([]byte, int(info.SummaryPages)*pageBytes)
	if len(pages) == 0 || info.State != Sealed || l.ReadAt(pages, l.Table.Extent(segment).End.Add(-int64(len(pages)))) != nil {
		pages = nil
	}
	all = make([]Location, 0, int(info.SummaryPages)*pageEntries)
	for id := (PageID{Segment: segment, Salt: info.Salt}); ; id.Number++ {
		var entries []Entry
		var pageErr error
		whole := false
		if end := len(pages) - int(id.Number)*pageBytes; end > 0 {
			entries, whole = l.decodePage(pages[end-pageBytes:end], id)
		}
		if !whole {
			entries, _, pageErr = l.Page(id)
		}
		if err = errors.Join(err, pageErr); len(entries) == 0 && pageErr == nil || errors.Is(pageErr, device.ErrUnreachable) {
			return all, err
		}
		for _, e := range entries {
			all = append(all, Location{e, id})
		}
	}
}

// FingerprintAt returns what a summary says of a block, or zero.
func FingerprintAt(summary []Location, at allocator.Address) block.Fingerprint {
	i := sort.Search(len(summary), func(i int) bool { return summary[i].Address >= at })
	if i == len(summary) || summary[i].Address != at {
		return block.Fingerprint{}
	}
	return summary[i].Fingerprint
}
