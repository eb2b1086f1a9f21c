package lsm

import (
	"encoding/binary"
	"math/bits"
	"sort"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
)

// A page holds strips of up to 32 rows, each coded by column and readable alone:
//
//	page    strip... | zeroes | checksum u64 (XXH3, seeded with run id + page number)
//	strip   length u16 | rows u8 | mask u8 | first row | rest of each column
//	mask    bit c: column c is not all zero (4 key columns, 3 value columns, tombstone)
//	first   one uvarint per column in the mask
//	rest    coding u8 | base | rows-1 residuals of width bits, packed low bit first
//	coding  bits 0-6: width, 0 to 56 or 64
//	        bit 7 clear: value = base + residual, base a uvarint
//	        bit 7 set:   value = value above + base + residual, base a signed varint
//
// A column that grows by a constant step thus has width 0.
const (
	pageBytes   = allocator.PageBytes
	bodyBytes   = pageBytes - 8
	stripRows   = 32
	stripHeader = 4
	columns     = 8
	deltaCoding = 0x80
)

func pageSum(page []byte, id uint64, number int) uint64 {
	return xxh3.HashSeed(page[:bodyBytes], id+uint64(number))
}

func sealPage(page []byte, id uint64, number int) {
	binary.LittleEndian.PutUint64(page[bodyBytes:], pageSum(page, id, number))
}

func pageIntact(page []byte, id uint64, number int) bool {
	return binary.LittleEndian.Uint64(page[bodyBytes:]) == pageSum(page, id, number)
}

type strip struct {
	rows   int
	column [columns][stripRows]uint64
}

func (s *strip) add(r *Record) {
	c, i := &s.column, s.rows%stripRows
	c[0][i], c[1][i], c[2][i], c[3][i] = r.Key[0], r.Key[1], r.Key[2], r.Key[3]
	c[4][i], c[5][i], c[6][i], c[7][i] = r.Value[0], r.Value[1], r.Value[2], 0
	if r.Tombstone {
		c[7][i] = 1
	}
	s.rows++
}

func (s *strip) get(row int, r *Record) {
	c, i := &s.column, uint(row)%stripRows
	r.Key[0], r.Key[1], r.Key[2], r.Key[3] = c[0][i], c[1][i], c[2][i], c[3][i]
	r.Value[0], r.Value[1], r.Value[2] = c[4][i], c[5][i], c[6][i]
	r.Tombstone = c[7][i] != 0
}

func (s *strip) encode(out []byte) []byte {
	start := len(out)
	out = append(out, 0, 0, byte(s.rows), 0)
	var mask byte
	for c := range s.column {
		var seen uint64
		for _, v := range s.column[c][:s.rows] {
			seen |= v
		}
		if seen != 0 {
			mask |= 1 << c
			out = binary.AppendUvarint(out, s.column[c][0])
		}
	}
	for c := range s.column {
		if mask&(1<<c) != 0 && s.rows > 1 {
			out = encodeColumn(out, s.column[c][:s.rows])
		}
	}
	binary.LittleEndian.PutUint16(out[start:], uint16(len(out)-start))
	out[start+3] = mask
	return out
}

func encodeColumn(out []byte, values []uint64) []byte {
	low, high := values[1], values[1]
	lowStep := int64(values[1] - values[0])
	highStep := lowStep
	for i := 2; i < len(values); i++ {
		v, step := values[i], int64(values[i]-values[i-1])
		low, high = min(low, v), max(high, v)
		lowStep, highStep = min(lowStep, step), max(highStep, step)
	}
	width := packedWidth(high - low)
	var above uint64 // all ones if the value above is subtracted
	if w := packedWidth(uint64(highStep - lowStep)); w <= width {
		width, low, above = w, uint64(lowStep), ^uint64(0)
		out = binary.AppendVarint(append(out, byte(width)|deltaCoding), lowStep)
	} else {
		out = binary.AppendUvarint(append(out, byte(width)), low)
	}
	if width == 0 {
		return out
	}
	var word uint64
	var filled uint
	for i := 1; i < len(values); i++ {
		residual := values[i] - values[i-1]&above - low
		word |= residual << filled
		if filled += width; filled >= 64 {
			out = binary.LittleEndian.AppendUint64(out, word)
			filled -= 64
			word = residual >> (width - filled)
		}
	}
	return binary.LittleEndian.AppendUint64(out, word)[:len(out)+int(filled+7)/8]
}

// packedWidth rounds up the widths that one unaligned load could not fetch.
func packedWidth(span uint64) uint {
	if w := uint(bits.Len64(span)); w <= 56 {
		return w
	}
	return 64
}

// stripEnd returns where the strip at a position of a page ends, or 0 if no
// strip starts there.
func stripEnd(page []byte, at int) int {
	if at+stripHeader > bodyBytes {
		return 0
	}
	end := at + int(binary.LittleEndian.Uint16(page[at:]))
	if end < at+stripHeader || end > bodyBytes {
		return 0
	}
	return end
}

// stripKey returns the first key of the strip in page[at:end].
func stripKey(page []byte, at, end int) (k Key) {
	mask, data := page[at+3], page[at+stripHeader:end]
	for c := range k {
		if mask&(1<<c) != 0 {
			v, n := binary.Uvarint(data)
			k[c], data = v, data[max(n, 0):]
		}
	}
	return k
}

// decode reads the strip in page[at:end], and reports whether it is well formed.
func (s *strip) decode(page []byte, at, end int) bool {
	rows, mask := int(page[at+2]), page[at+3]
	if rows == 0 || rows > stripRows {
		return false
	}
	s.rows, at = rows, at+stripHeader
	for c := range s.column {
		if mask&(1<<c) == 0 {
			clear(s.column[c][:])
			continue
		}
		v, n := binary.Uvarint(page[at:end])
		if n <= 0 {
			return false
		}
		s.column[c][0], at = v, at+n
	}
	for c := range s.column {
		if mask&(1<<c) != 0 && rows > 1 {
			if at = decodeColumn(s.column[c][:rows], page, at, end); at == 0 {
				return false
			}
		}
	}
	return true
}

// decodeColumn fills values[1:] and returns where the column ends, or 0.
func decodeColumn(values []uint64, page []byte, at, end int) int {
	if at >= end {
		return 0
	}
	width := uint(page[at] &^ deltaCoding)
	base, n := binary.Uvarint(page[at+1 : end])
	var above uint64
	if page[at]&deltaCoding != 0 {
		base, above = base>>1^-(base&1), ^uint64(0)
	}
	at += 1 + n
	next := at + (int(width)*(len(values)-1)+7)/8
	if n <= 0 || next > end || width > 56 && width != 64 {
		return 0
	}
	v := values[0]
	if width == 0 {
		for i := 1; i < len(values); i++ {
			v = v&above + base
			values[i] = v
		}
		return next
	}
	// The checksum at the page's end keeps every 8-byte load inside it.
	mask, bit := uint64(1)<<width-1, uint(at)*8
	for i := 1; i < len(values); i++ {
		v = v&above + base + binary.LittleEndian.Uint64(page[bit/8:])>>(bit%8)&mask
		values[i] = v
		bit += width
	}
	return next
}

// floor returns the last row that is not after k, or -1.
func (s *strip) floor(k *Key) int {
	return sort.Search(s.rows, func(i int) bool {
		c := &s.column
		return (&Key{c[0][i], c[1][i], c[2][i], c[3][i]}).Compare(k) > 0
	}) - 1
}

// stripFor returns the position of the last strip of a page that starts at or before k, or else 0.
func stripFor(page []byte, k *Key) int {
	var room [64]int
	starts := room[:0]
	for at, end := 0, stripEnd(page, 0); end != 0; at, end = end, stripEnd(page, end) {
		starts = append(starts, at)
	}
	after := sort.Search(len(starts), func(i int) bool {
		first := stripKey(page, starts[i], stripEnd(page, starts[i]))
		return first.Compare(k) > 0
	})
	if after == 0 {
		return 0
	}
	return starts[after-1]
}
