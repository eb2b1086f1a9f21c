package lsm

import (
	"sync"

	"dedupvol/internal/store/crypt"
)

// In an encrypted pool a page has no checksum. Its body is shorter, and is sealed for its
// run and its number. The rest of the package sees every page with its body at the start.

var bodies = sync.Pool{New: func() any { return new([pageBytes - crypt.Overhead]byte) }}

func takeBody() *[pageBytes - crypt.Overhead]byte {
	return bodies.Get().(*[pageBytes - crypt.Overhead]byte)
}

// bodyBytes returns how much each of the run's pages holds.
func (r *run) bodyBytes() int {
	if r.blob.Keys() != nil {
		return pageBytes - crypt.Overhead
	}
	return bodyBytes
}

func (r *run) binding(number int) crypt.Binding { return crypt.RunPage.At(r.id, uint64(number)) }

// seal makes a page that starts with its body ready to be stored.
func (r *run) seal(page []byte, number int) {
	keys := r.blob.Keys()
	if keys == nil {
		sealPage(page, r.id, number)
		return
	}
	body := takeBody()
	defer bodies.Put(body)
	copy(body[:], page)
	keys.Seal(page[:0], body[:], r.binding(number))
}

// pageUse says what is done with a stored page that is found right.
type pageUse uint8

const (
	opened     pageUse = 1 << iota // its body takes its place
	remembered                     // the cache gets it, as it is stored
)

// accept reports whether a stored page is right. A wrong one is left as it is.
func (r *run) accept(page []byte, number int, use pageUse) bool {
	page = page[:pageBytes]
	var body []byte
	if keys := r.blob.Keys(); keys != nil {
		room := takeBody()
		defer bodies.Put(room)
		var err error
		if body, err = keys.Open(room[:0], page, r.binding(number)); err != nil {
			return false
		}
	} else if !pageIntact(page, r.id, number) {
		return false
	}
	if use&remembered != 0 {
		r.blob.Remember(page, int64(number)*pageBytes)
	}
	if body != nil && use&opened != 0 {
		clear(page[copy(page, body):])
	}
	return true
}
