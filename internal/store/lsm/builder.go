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
	fences  []fence
	groups  groupList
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
		b.fences, b.units.hashes = b.fences[:0], b.units.hashes[:0]
		b.groups.reset()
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
	if b.number == 0 || b.used+len(b.encoded) > b.run.bodyBytes() {
		if err := b.beginPage(); err != nil {
			return err
		}
		b.endDataPage()
		b.fences = append(b.fences, fence{first: stripKey(b.encoded, 0, len(b.encoded)), stamps: noStamp})
	}
	schema, page, stamps := &b.table.schema, &b.fences[len(b.fences)-1], anyStamp
	if schema.StampColumn != 0 {
		values := b.strip.column[schema.StampColumn][:rows]
		stamps = Stamps{slices.Min(values), slices.Max(values)}
	}
	if page.stamps = page.stamps.join(stamps); schema.UnitGroups != 0 {
		b.groups.add(schema, &b.strip, rows)
	}
	b.fill(b.encoded)
	return nil
}

func (b *builder) endDataPage() {
	if n := len(b.fences); n > 0 && b.table.schema.UnitGroups != 0 {
		b.fences[n-1].listed = b.groups.endPage(&b.table.schema)
	}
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
		b.run.seal(b.pages[i*pageBytes:], b.number-n+i)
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
	b.endDataPage()
	r.pages, r.stamps = b.number, noStamp
	for _, page := range b.fences {
		r.stamps = r.stamps.join(page.stamps)
	}
	filter, groups := newFilter(b.units.hashes), b.groups.filter()
	if r.pages > footerlessPages {
		for body := range slices.Chunk(encodeFooter(b.fences, filter, groups), r.bodyBytes()) {
			if err := b.beginPage(); err != nil {
				return runs, err
			}
			b.fill(body)
		}
	}
	if err := b.write(); err != nil {
		return runs, err
	}
	r.footer.Store(newFooter(b.fences, filter, groups))
	b.run = nil
	return append(runs, r), nil
}
