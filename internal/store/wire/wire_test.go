package wire

import (
	"bytes"
	"errors"
	"reflect"
	"testing"
	"time"
)

// older and newer are one structure as two builds know it.
type older struct {
	count   int64
	unknown Unknown
}

func (o *older) fields(f *Fields) {
	Int(f, 2, &o.count)
	o.unknown.Keep(f)
}

type newer struct {
	count   int64
	on      bool
	name    string
	made    time.Time
	parts   []older
	unknown Unknown
}

func (n *newer) fields(f *Fields) {
	Int(f, 2, &n.count)
	Flag(f, 3, &n.on)
	Text(f, 4, &n.name)
	Time(f, 5, &n.made)
	List(f, 300, &n.parts, (*older).fields)
	n.unknown.Keep(f)
}

func encode(list func(*Fields)) []byte {
	var w Writer
	w.Fields(list)
	return w.Data
}

func decode(data []byte, list func(*Fields)) error {
	r := NewReader(data)
	r.Fields(list)
	r.Require(!r.More())
	return r.Err()
}

func sample() newer {
	return newer{count: 7, on: true, name: "n\x00", made: time.Unix(5, 6).UTC(), parts: []older{{count: 1}, {}, {count: 1 << 60}}}
}

func TestAnOlderBuildKeepsTheFieldsThatItDoesNotKnow(t *testing.T) {
	want := sample()
	var old older
	if err := decode(encode(want.fields), old.fields); err != nil || old.count != 7 {
		t.Fatalf("the older build read %+v, %v", old, err)
	}
	old.count, want.count = 0, 0
	var got newer
	if err := decode(encode(old.fields), got.fields); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestFieldsHaveTheDocumentedBytes(t *testing.T) {
	for want, value := range map[string]newer{
		"\x00":                                   {},
		"\x0a\x02\x02\xac\x02\x03\x00\x04\x02ab": {count: 300, on: true, name: "ab"},
	} {
		if got := encode(value.fields); string(got) != want {
			t.Errorf("%+v is %q; want %q", value, got, want)
		}
	}
}

func TestARetiredFieldIsDropped(t *testing.T) {
	var got older
	if err := decode([]byte{6, 1, 1, 9, 2, 1, 5}, got.fields); err != nil || got != (older{count: 5}) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestOlderFormatsHaveNoFields(t *testing.T) {
	r, got := Format2.NewReader([]byte{9}), older{count: 4}
	if r.Fields(got.fields); got.count != 4 || Get[int](r) != 9 {
		t.Fatalf("got %+v", got)
	}
}

func TestDamageFailsTheReaderForGood(t *testing.T) {
	for name, read := range map[string]func(*Reader){
		"an integer too large for its type": func(r *Reader) { Get[uint8](r) },
		"a count beyond the data":           func(r *Reader) { r.Count() },
		"bytes beyond the data":             func(r *Reader) { r.Bytes() },
		"a short word":                      func(r *Reader) { r.Uint32() },
	} {
		r := NewReader([]byte{0xac, 0x02, 1})
		if read(r); !errors.Is(r.Err(), ErrDamaged) || Get[int](r) != 0 || r.More() {
			t.Errorf("%s: %v", name, r.Err())
		}
	}
	for _, data := range [][]byte{{2, 2, 5}, {2, 2, 0}, {2, 9, 5}} {
		if err := decode(data, new(older).fields); !errors.Is(err, ErrDamaged) {
			t.Errorf("fields %v: %v", data, err)
		}
	}
}

// FuzzFields wants whatever is accepted to stay the same through another round.
func FuzzFields(f *testing.F) {
	seed := sample()
	f.Add(encode(seed.fields))
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second newer
		if decode(data, first.fields) != nil {
			return
		}
		again := encode(first.fields)
		if err := decode(again, second.fields); err != nil || !bytes.Equal(encode(second.fields), again) {
			t.Fatalf("%+v became %+v, %v", first, second, err)
		}
	})
}
