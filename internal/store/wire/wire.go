// Package wire reads and writes the variable-length fields of the on-disk
// format: unsigned LEB128 integers, length-prefixed bytes, and tagged fields.
//
// Invariants:
//   - A Reader never reads past its data or panics, whatever the bytes are.
//   - Once a Reader has failed it stays failed, and every further read returns zero.
package wire

import (
	"encoding/binary"
	"errors"
	"time"
)

// ErrDamaged is wrapped by every error that means "these stored bytes are not
// what was written".
var ErrDamaged = errors.New("damaged")

// ErrChecksum is the usual sign of that.
var ErrChecksum = errors.New("wrong checksum")

type integer interface {
	~int | ~int32 | ~int64 | ~uint8 | ~uint16 | ~uint32 | ~uint64
}

// Writer appends fields to Data.
type Writer struct{ Data []byte }

// Put appends integers that are not negative.
func Put[T integer](w *Writer, values ...T) {
	for _, v := range values {
		w.Data = binary.AppendUvarint(w.Data, uint64(v))
	}
}

// Bool appends 0 or 1.
func (w *Writer) Bool(v bool) {
	if v {
		Put(w, 1)
	} else {
		Put(w, 0)
	}
}

// Bytes appends b after its length.
func (w *Writer) Bytes(b []byte) {
	Put(w, len(b))
	w.Data = append(w.Data, b...)
}

// Text appends s after its length.
func (w *Writer) Text(s string) { w.Bytes([]byte(s)) }

// Time appends an instant in Unix nanoseconds.
func (w *Writer) Time(t time.Time) { Put(w, uint64(t.UnixNano())) }

// Reader takes fields off a buffer. After the first fault every read returns
// zero, so a decoder asks for the error once, at its end.
type Reader struct {
	// Format is the one in which the data was written.
	Format Format
	data   []byte
	failed bool
}

// NewReader returns a Reader of data in the latest format.
func NewReader(data []byte) *Reader { return Latest.NewReader(data) }

// NewReader returns a Reader of data that was written in f.
func (f Format) NewReader(data []byte) *Reader { return &Reader{Format: f, data: data} }

// Get reads an integer, which must fit T and not be negative.
func Get[T integer](r *Reader) T {
	v, n := binary.Uvarint(r.data)
	if !r.Require(n > 0 && T(v) >= 0 && uint64(T(v)) == v) {
		return 0
	}
	r.data = r.data[n:]
	return T(v)
}

// Bool reads what Writer.Bool wrote.
func (r *Reader) Bool() bool { return Get[uint8](r) != 0 }

// Count reads the length of a list. Each element takes a byte at least, so a count above
// the bytes left is refused, and damage cannot cause a large allocation.
func (r *Reader) Count() int {
	if n := Get[int](r); r.Require(n <= len(r.data)) {
		return n
	}
	return 0
}

// Bytes reads what Writer.Bytes wrote, without copying it.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	b := r.data[:n:n]
	r.data = r.data[n:]
	return b
}

// Text reads what Writer.Text wrote.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Time reads what Writer.Time wrote, in UTC.
func (r *Reader) Time() time.Time { return time.Unix(0, int64(Get[uint64](r))).UTC() }

// Uint32 reads four little-endian bytes.
func (r *Reader) Uint32() uint32 {
	if !r.Require(len(r.data) >= 4) {
		return 0
	}
	v := binary.LittleEndian.Uint32(r.data)
	r.data = r.data[4:]
	return v
}

// More reports whether bytes are left.
func (r *Reader) More() bool { return len(r.data) > 0 }

// Require makes the Reader fail unless ok is true, and reports whether it has not failed
// so far.
func (r *Reader) Require(ok bool) bool {
	if !ok {
		r.failed, r.data = true, nil
	}
	return !r.failed
}

// Err returns ErrDamaged after a fault.
func (r *Reader) Err() error {
	if r.failed {
		return ErrDamaged
	}
	return nil
}
