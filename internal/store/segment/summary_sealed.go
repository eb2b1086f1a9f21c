package segment

import (
	"encoding/binary"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/crypt"
)

// In an encrypted pool a summary page is sealed for its segment's salt and its number. Positions
// have three bytes, which is enough for the largest segment. That makes room for the seal, so
// a page lists as many blocks as a plain one.
//
//	text   count u16 | entry... | zeroes
//	entry  fingerprint [32] | position in the segment u24 | stored length u16
const sealedEntryBytes = entryBytes - 1

type summaryText [pageBytes - crypt.Overhead]byte

var summaryTexts = sync.Pool{New: func() any { return new(summaryText) }}

func (t *summaryText) entry(i int) []byte { return t[2+i*sealedEntryBytes:][:sealedEntryBytes] }

func (id PageID) binding() crypt.Binding {
	return crypt.SummaryPage.At(uint64(id.Salt), uint64(id.Number))
}

func sealSummaryPage(keys *crypt.Keys, page []byte, id PageID, entries []Entry) {
	text := summaryTexts.Get().(*summaryText)
	defer summaryTexts.Put(text)
	clear(text[:])
	binary.LittleEndian.PutUint16(text[:], uint16(len(entries)))
	for i := range entries {
		e, field := &entries[i], text.entry(i)
		copy(field, e.Fingerprint[:])
		binary.LittleEndian.PutUint32(field[32:], uint32(e.Address-id.Segment))
		binary.LittleEndian.PutUint16(field[35:], e.Length) // over the position's top byte, which is 0
	}
	keys.Seal(page[:0], text[:], id.binding())
}

// decodePage returns the entries of a stored summary page, if that is whole.
func (l *Log) decodePage(page []byte, id PageID) ([]Entry, bool) {
	if l.Codec.Keys == nil {
		return decodeSummaryPage(page, id, l.Table.segmentBytes)
	}
	text := summaryTexts.Get().(*summaryText)
	defer summaryTexts.Put(text)
	_, err := l.Codec.Keys.Open(text[:0], page[:pageBytes], id.binding())
	count := int(binary.LittleEndian.Uint16(text[:]))
	if err != nil || count > pageEntries {
		return nil, false
	}
	entries, segment := make([]Entry, count), allocator.Span(id.Segment, l.Table.segmentBytes)
	for i := range entries {
		field := text.entry(i)
		position := int64(binary.LittleEndian.Uint32(field[32:]) & (1<<24 - 1))
		if entries[i] = (Entry{block.Fingerprint(field), id.Segment.Add(position), binary.LittleEndian.Uint16(field[35:])}); !entries[i].fitsIn(segment) {
			return nil, false
		}
	}
	return entries, true
}
