package wire

import (
	"encoding/binary"
	"slices"
	"time"
)

// Since format 3, each structure that may grow ends in tagged fields:
//
//	fields  length | per field, by ascending tag: tag | length | value
//
// A field that has its zero value is left out. A new field gets a higher tag than all
// that the structure has ever had, so whatever an older build does not know comes last.

// Tag identifies a field within its structure, from 1.
type Tag uint16

// Unknown holds the fields that a later build wrote, to be written again as they are.
type Unknown string

// Keep is the last call in every list of fields.
func (u *Unknown) Keep(f *Fields) {
	if f.reader == nil {
		f.out.Data = append(f.out.Data, *u...)
	} else {
		*u = Unknown(f.reader.data)
	}
}

// Fields writes or reads the tagged fields of one structure. The structure lists its
// fields once, by ascending tag, in a function that serves both directions.
type Fields struct {
	reader *Reader // nil while writing
	out    Writer
}

// Fields appends the fields that list names.
func (w *Writer) Fields(list func(*Fields)) {
	f, start := Fields{out: *w}, len(w.Data)
	list(&f)
	*w = f.out
	w.insertLength(start)
}

// insertLength puts their length before the bytes from start on. Fields are written in place
// and not in buffers of their own, since writers wait while the catalog is encoded.
func (w *Writer) insertLength(start int) {
	var room [binary.MaxVarintLen64]byte
	w.Data = slices.Insert(w.Data, start, binary.AppendUvarint(room[:0], uint64(len(w.Data)-start))...)
}

// Fields reads what Writer.Fields wrote. It leaves alone the fields that are not stored,
// which in a format before 3 is all of them.
func (r *Reader) Fields(list func(*Fields)) {
	if r.Format >= Format3 {
		f := Fields{reader: NewReader(r.Bytes())}
		list(&f)
		r.Require(f.reader.Err() == nil)
	}
}

// field calls write, unless the field is zero, or else read, if the field is stored.
func (f *Fields) field(tag Tag, zero bool, write func(*Writer), read func(*Reader)) {
	if f.reader == nil && !zero {
		Put(&f.out, tag)
		start := len(f.out.Data)
		write(&f.out)
		f.out.insertLength(start)
	}
	for f.reader != nil && f.reader.More() {
		next := *f.reader
		stored, value := Get[Tag](&next), NewReader(next.Bytes())
		if stored > tag && next.Err() == nil {
			return
		}
		// A lower tag is that of a field which is no longer used.
		if *f.reader = next; stored == tag {
			read(value)
			f.reader.Require(value.Err() == nil)
		}
	}
}

// Int is a field that holds an integer that is not negative.
func Int[T integer](f *Fields, tag Tag, v *T) {
	f.field(tag, *v == 0, func(w *Writer) { Put(w, *v) }, func(r *Reader) { *v = Get[T](r) })
}

// Text is a field that holds a string.
func Text[T ~string](f *Fields, tag Tag, v *T) {
	f.field(tag, *v == "", func(w *Writer) { w.Data = append(w.Data, *v...) }, func(r *Reader) { *v = T(r.data) })
}

// Flag is a field that is true if it is stored.
func Flag(f *Fields, tag Tag, v *bool) {
	f.field(tag, !*v, func(*Writer) {}, func(*Reader) { *v = true })
}

// Time is a field that holds an instant.
func Time(f *Fields, tag Tag, v *time.Time) {
	f.field(tag, v.IsZero(), func(w *Writer) { w.Time(*v) }, func(r *Reader) { *v = r.Time() })
}

// List is a field that holds structures, each with the fields that list names.
func List[T any](f *Fields, tag Tag, v *[]T, list func(*T, *Fields)) {
	f.field(tag, len(*v) == 0, func(w *Writer) {
		for i := range *v {
			w.Fields(func(f *Fields) { list(&(*v)[i], f) })
		}
	}, func(r *Reader) {
		for *v = nil; r.More(); {
			var element T
			r.Fields(func(f *Fields) { list(&element, f) })
			*v = append(*v, element)
		}
	})
}
