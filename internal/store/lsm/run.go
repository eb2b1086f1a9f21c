package lsm

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/bits-and-blooms/bloom/v3"

	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/wire"
)

// A run is data pages followed by footer pages. The footer's page bodies,
// joined, are:
//
//	per data page, its first key as 4 uvarints | filter length in words, uvarint | words, u64 each
//	count of stamp ranges: 0, or one for each data page | per range: least, greatest - least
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

type footer struct {
	fences []Key
	stamps []Stamps // by page; nil if they are not known
	filter *bloom.BloomFilter
}

func (f *footer) bytes() int64 {
	return int64(len(f.fences))*32 + int64(len(f.stamps))*16 + int64(f.filter.Cap())/8
}

// page returns the last page that starts at or before k, or else the first.
func (f *footer) page(k *Key) int {
	return max(0, sort.Search(len(f.fences), func(i int) bool { return f.fences[i].Compare(k) > 0 })-1)
}

func (f *footer) encode() []byte {
	var w wire.Writer
	for _, k := range f.fences {
		wire.Put(&w, k[:]...)
	}
	words := f.filter.BitSet().Words()
	wire.Put(&w, len(words))
	for _, word := range words {
		w.Data = binary.LittleEndian.AppendUint64(w.Data, word)
	}
	wire.Put(&w, len(f.stamps))
	for _, s := range f.stamps {
		s.encode(&w)
	}
	return w.Data
}

func (s Stamps) encode(w *wire.Writer) { wire.Put(w, s.Least, s.Greatest-s.Least) }

func getStamps(r *wire.Reader) Stamps {
	least := wire.Get[uint64](r)
	return Stamps{least, least + wire.Get[uint64](r)}
}

func getKey(r *wire.Reader) (k Key) {
	for i := range k {
		k[i] = wire.Get[uint64](r)
	}
	return k
}

func decodeFooter(data []byte, pages int) (*footer, error) {
	r := wire.NewReader(data)
	f := &footer{fences: make([]Key, pages)}
	for i := range f.fences {
		f.fences[i] = getKey(r)
	}
	words := make([]uint64, r.Count())
	for i := range words {
		words[i] = uint64(r.Uint32()) | uint64(r.Uint32())<<32
	}
	r.Require(len(words) > 0 && len(words)*64%filterLineBits == 0)
	f.filter = filterOf(words)
	// In format 1, zeroes or nothing follow.
	if r.More() && r.Count() == pages {
		f.stamps = make([]Stamps, pages)
		for i := range f.stamps {
			f.stamps[i] = getStamps(r)
		}
	}
	return f, r.Err()
}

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
	for lookup && len(buf) > 0 && r.blob.Recall(buf[:pageBytes], off) && pageIntact(buf, r.id, first) {
		buf, first, off = buf[pageBytes:], first+1, off+pageBytes
	}
	if len(buf) == 0 {
		return nil
	}
	c := r.blob.Preferred(off)
	bulk := r.blob.ReadAt(buf, off, c)
	for i := range len(buf) / pageBytes {
		page := buf[i*pageBytes:][:pageBytes]
		if bulk != nil || !pageIntact(page, r.id, first+i) {
			if err := r.recover(page, first+i, r.blob.Replicated()); err != nil {
				return err
			}
		}
		if lookup {
			r.blob.Remember(page, off+int64(i)*pageBytes, c)
		}
	}
	return nil
}

// tryRead fills one page if that needs no waiting, and reports whether it did.
func (r *run) tryRead(page []byte, number int) bool {
	off := int64(number) * pageBytes
	return (r.blob.Recall(page, off) || r.blob.TryReadPage(page, off)) && pageIntact(page, r.id, number)
}

// recover reads every copy of a page, and fills page with a right one. If asked,
// it writes the others again.
func (r *run) recover(page []byte, number int, mend bool) (err error) {
	var bad []int
	off, scratch := int64(number)*pageBytes, make([]byte, pageBytes)
	for c := range r.blob.Copies() {
		if copyErr := r.readCopy(scratch, number, c); copyErr == nil {
			copy(page, scratch)
		} else if bad = append(bad, c); !errors.Is(err, device.ErrUnreachable) {
			err = copyErr
		}
	}
	if len(bad) == r.blob.Copies() {
		return err
	}
	for i := 0; i < len(bad) && mend; i++ {
		r.blob.Mend(page, off, bad[i])
	}
	return nil
}

func (r *run) readCopy(page []byte, number, c int) error {
	if err := r.blob.ReadAt(page, int64(number)*pageBytes, c); errors.Is(err, device.ErrUnreachable) {
		return err
	} else if err != nil {
		return fmt.Errorf("page %d of run %016x is %w: %w", number, r.id, wire.ErrDamaged, err)
	}
	if !pageIntact(page, r.id, number) {
		// The page cache can hold what was there before a write that went past it.
		off := int64(number) * pageBytes
		if r.blob.Evict(off, c); r.blob.ReadAt(page, off, c) == nil && pageIntact(page, r.id, number) {
			return nil
		}
		if r.blob.Expected(off, c) {
			r.blob.NoteWrong(off, c)
		}
		return fmt.Errorf("page %d of run %016x is %w: wrong checksum", number, r.id, wire.ErrDamaged)
	}
	return nil
}

func (r *run) malformed(page int) error {
	return fmt.Errorf("page %d of run %016x is %w: malformed", page, r.id, wire.ErrDamaged)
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
		copy(buf[i*bodyBytes:], buf[i*pageBytes:][:bodyBytes])
	}
	return decodeFooter(buf[:pages*bodyBytes], r.pages)
}

func (r *run) deriveFooter(schema *Schema) (*footer, error) {
	var (
		f      footer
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
		f.fences = append(f.fences, stripKey(page, 0, end))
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
	f.filter = newFilter(units.hashes)
	return &f, nil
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
