package lsm

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// A run is data pages followed by footer pages. The footer's page bodies,
// joined, are:
//
//	per data page, its first key as 4 uvarints | filter length in words, uvarint | words, u64 each
//	count of stamp ranges: 0, or one for each data page | per range: least, greatest - least
//	the group filter, like the first, if there is one | a bit for each page that it lists, as bytes
//
// The footer can be derived from the data pages. That is done when it is
// damaged, and for a run so short that it is given none.
type run struct {
	blob        *blob.Blob
	id          uint64 // random; seeds the page checksums
	sequence    uint64 // hidden ranges with a higher one apply to this run
	records     int
	pages       int // data pages
	first, last Key
	stamps      Stamps
	unknown     wire.Unknown

	views  atomic.Int32
	loadMu sync.Mutex
	footer atomic.Pointer[footer]
}

const footerlessPages = 2

func (r *run) overlaps(low, high *Key) bool {
	return r.first.Compare(high) <= 0 && r.last.Compare(low) >= 0
}

func (r *run) totalPages() int { return int(r.blob.Size() / pageBytes) }

// lookupPages is the longest read that is cached. Longer ones belong to scans.
const lookupPages = 2

// read fills buf with whole pages, turning to the other copies for a bad one.
func (r *run) read(buf []byte, first int) error {
	off := int64(first) * pageBytes
	lookup := len(buf) <= lookupPages*pageBytes
	for lookup && len(buf) > 0 && r.blob.Recall(buf[:pageBytes], off) && r.accept(buf, first, opened) {
		buf, first, off = buf[pageBytes:], first+1, off+pageBytes
	}
	if len(buf) == 0 {
		return nil
	}
	bulk, use := r.blob.ReadAt(buf, off), opened
	if lookup {
		use |= remembered
	}
	for i := range len(buf) / pageBytes {
		page := buf[i*pageBytes:][:pageBytes]
		if bulk != nil || !r.accept(page, first+i, use) {
			if err := r.readVerified(page, first+i, r.blob.Recovery()).Lost; err != nil {
				return r.damaged(first+i, err)
			}
			r.accept(page, first+i, use)
		}
	}
	return nil
}

// tryRead fills one page if that needs no waiting, and reports whether it did.
func (r *run) tryRead(page []byte, number int) bool {
	off := int64(number) * pageBytes
	return (r.blob.Recall(page, off) || r.blob.TryReadPage(page, off)) && r.accept(page, number, opened)
}

// readVerified fills buf with whole pages that are right, as they are stored.
func (r *run) readVerified(buf []byte, first int, effort redundancy.Effort) redundancy.Outcome {
	return r.blob.Read(buf, int64(first)*pageBytes, effort, func() error {
		for i := range len(buf) / pageBytes {
			if !r.accept(buf[i*pageBytes:], first+i, 0) {
				return wire.ErrChecksum
			}
		}
		return nil
	})
}

func (r *run) damaged(page int, err error) error {
	return redundancy.Damaged(fmt.Sprintf("page %d of run %016x", page, r.id), err)
}

func (r *run) malformed(page int) error {
	return r.damaged(page, errors.New("malformed"))
}

// load returns the footer, reading it on first use so that opening a pool
// takes no longer for a large table.
func (r *run) load(s *Schema) (*footer, error) {
	if f := r.footer.Load(); f != nil {
		return f, nil
	}
	r.loadMu.Lock()
	defer r.loadMu.Unlock()
	if f := r.footer.Load(); f != nil {
		return f, nil
	}
	f, err := r.readFooter()
	if err != nil {
		if f, err = r.deriveFooter(s); err != nil {
			return nil, err
		}
	}
	r.footer.Store(f)
	return f, nil
}

func (r *run) readFooter() (*footer, error) {
	pages := r.totalPages() - r.pages
	buf := make([]byte, pages*pageBytes)
	if err := r.read(buf, r.pages); err != nil {
		return nil, err
	}
	for i := range pages {
		copy(buf[i*r.bodyBytes():], buf[i*pageBytes:][:r.bodyBytes()])
	}
	return decodeFooter(buf[:pages*r.bodyBytes()], r.pages)
}

func (r *run) deriveFooter(schema *Schema) (*footer, error) {
	var (
		all    []fence
		units  unitList
		s      strip
		record Record
	)
	page := make([]byte, pageBytes)
	for n := range r.pages {
		if err := r.read(page, n); err != nil {
			return nil, err
		}
		end := stripEnd(page, 0)
		if end == 0 {
			return nil, r.malformed(n)
		}
		all = append(all, fence{first: stripKey(page, 0, end), stamps: anyStamp})
		for at := 0; end != 0; at, end = end, stripEnd(page, end) {
			if !s.decode(page, at, end) {
				return nil, r.malformed(n)
			}
			for row := range s.rows {
				s.get(row, &record)
				units.add(schema.Unit(record.Key))
			}
		}
	}
	return newFooter(all, newFilter(units.hashes), nil), nil
}

// unitList collects the hashes of the distinct units of sorted keys.
type unitList struct {
	last   Unit
	hashes []uint64
}

func (l *unitList) add(u Unit) {
	if u != l.last || len(l.hashes) == 0 {
		l.last, l.hashes = u, append(l.hashes, u.hash())
	}
}
