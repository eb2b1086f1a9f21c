package label

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
)

const (
	firstKeyPage = 8
	// KeyPages is how many pages of an area hold the table of key slots. They are written one
	// after the other, with a sync between, so a crash leaves one of them whole.
	KeyPages = 2
	// KeyCopies is how many copies of that table a device has.
	KeyCopies = 2 * KeyPages
)

// WriteKeyTable writes an encoded crypt.Table to one of the KeyPages, at both ends of l's device.
// The page's remainder is zeroes, so nothing is left of the table before.
func (l Label) WriteKeyTable(m *media.Set, page int, table []byte) error {
	return l.writeEnds(m, int64(firstKeyPage+page), table)
}

// ReadKeyTables returns the copies of the table that pass their checksums, and the error of one that cannot be read.
func (l Label) ReadKeyTables(d device.Device) (tables [][]byte, failure error) {
	for _, area := range areas(l.SizeBytes) {
		for page := range int64(KeyPages) {
			if _, body, err := readPage(d, area+(firstKeyPage+page)*pageBytes, l.seed()); err == nil {
				tables = append(tables, body)
			} else if err != ErrNone { //nolint:errorlint // never wrapped
				failure = err
			}
		}
	}
	return tables, failure
}

// WipeBackKeyTables zeroes the table's copies at the back of l's device.
func (l Label) WipeBackKeyTables(m *media.Set) error {
	return m.WriteAt(make([]byte, KeyPages*pageBytes), allocator.At(l.ID, areas(l.SizeBytes)[1]+firstKeyPage*pageBytes))
}
