package lsm

import (
	"fmt"
	"slices"
	"sync"

	"dedupvol/internal/store/device"
)

// writeBytes is how many bytes of pages go to the device at a time.
const writeBytes = 256 << 10

// builder writes runs bottom-up, from sorted records and without reading.
type builder struct {
	table   *Table
	run     *run // nil between runs
	strip   strip
	encoded []byte
	pages   []byte // not yet written; the last one is being filled
	used    int    // bytes of that last page
	number  int    // pages begun in this run
	fences  []Key
	stamps  []Stamps
	units   unitList
}

var builders = sync.Pool{New: func() any { return &builder{pages: device.AlignedBuffer(writeBytes)[:0]} }}

func newBuilder(t *Table) *builder {
	b := builders.Get().(*builder)
	b.table = t
	return b
}

// close drops the run in progress, if any.
func (b *builder) close() {
	if b.run != nil {
		b.run.blob.Abandon()
	}
	b.table, b.run = nil, nil
	builders.Put(b)
}

func (b *builder) add(r *Record) error {
	if b.run == nil {
		b.run = &run{blob: b.table.store.Create(b.table.schema.Worth), id: b.table.random(), first: r.Key, stamps: anyStamp}
		b.strip.rows, b.pages, b.number = 0, b.pages[:0], 0
		b.fences, b.stamps, b.units.hashes = b.fences[:0], b.stamps[:0], b.units.hashes[:0]
	} else if r.Key.Compare(&b.run.last) <= 0 {
		return fmt.Errorf("%s: key %v does not follow %v", b.table.schema.Name, r.Key, b.run.last)
	}
	b.run.last = r.Key
	b.run.records++
	b.units.add(b.table.schema.Unit(b.run.last))
	if b.strip.add(r); b.strip.rows == stripRows {
		return b.endStrip()
	}
	return nil
}

func (b *builder) endStrip() error {
	if b.strip.rows == 0 {
		return nil
	}
	b.encoded = b.strip.encode(b.encoded[:0])
	rows := b.strip.rows
	b.strip.rows = 0
	if b.number == 0 || b.used+len(b.encoded) > bodyBytes {
		if err := b.beginPage(); err != nil {
			return err
		}
		b.fences = append(b.fences, stripKey(b.encoded, 0, len(b.encoded)))
	}
	if column := b.table.schema.StampColumn; column != 0 {
		if len(b.stamps) < len(b.fences) {
			b.stamps = append(b.stamps, noStamp)
		}
		values, page := b.strip.column[column][:rows], &b.stamps[len(b.stamps)-1]
		*page = page.join(Stamps{slices.Min(values), slices.Max(values)})
	}
	b.fill(b.encoded)
	return nil
}

func (b *builder) fill(data []byte) {
	b.used += copy(b.pages[len(b.pages)-pageBytes+b.used:], data)
}

func (b *builder) beginPage() error {
	if len(b.pages) == writeBytes {
		if err := b.write(); err != nil {
			return err
		}
	}
	b.pages = b.pages[:len(b.pages)+pageBytes]
	clear(b.pages[len(b.pages)-pageBytes:])
	b.used = 0
	b.number++
	return nil
}

func (b *builder) write() error {
	n := len(b.pages) / pageBytes
	for i := range n {
		sealPage(b.pages[i*pageBytes:], b.run.id, b.number-n+i)
	}
	err := b.run.blob.Append(b.pages)
	b.pages = b.pages[:0]
	return err
}

// finish appends the run in progress, if any, to runs.
func (b *builder) finish(runs []*run) ([]*run, error) {
	r := b.run
	if r == nil {
		return runs, nil
	}
	if err := b.endStrip(); err != nil {
		return runs, err
	}
	r.pages = b.number
	f := &footer{fences: slices.Clone(b.fences), filter: newFilter(b.units.hashes)}
	if len(b.stamps) > 0 {
		f.stamps, r.stamps = slices.Clone(b.stamps), noStamp
		for _, page := range f.stamps {
			r.stamps = r.stamps.join(page)
		}
	}
	if r.pages > footerlessPages {
		for body := range slices.Chunk(f.encode(), bodyBytes) {
			if err := b.beginPage(); err != nil {
				return runs, err
			}
			b.fill(body)
		}
	}
	if err := b.write(); err != nil {
		return runs, err
	}
	r.footer.Store(f)
	b.run = nil
	return append(runs, r), nil
}
