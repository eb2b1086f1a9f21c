package owner

// A mark fits the first sector of its page, so it cannot be torn:
//
//	"dvowner1" | body length u16 | body | checksum u64 (XXH3 of all before it)
//	body  state | generation | nonce | counter | host | boot | PID namespace | PID | start time
//	      | quarantine in milliseconds, which earlier builds leave out
//
// A later build may add fields at the end of the body.

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/wire"
)

const (
	pageBytes = allocator.PageBytes
	// frontPage is where the mark lies in the first label area.
	frontPage = 5 * pageBytes

	magic         = "dvowner1"
	headerBytes   = len(magic) + 2
	checksumBytes = 8
)

// backPage is where the mark lies in the last label area.
func backPage(deviceBytes int64) int64 {
	return (deviceBytes-label.AreaBytes)&^(pageBytes-1) + frontPage
}

type state uint8

const (
	// released says that the owner has closed the device.
	released state = iota
	// beating says that the counter moves for as long as the owner lives.
	beating
	// locked says that the owner holds the lock of a local file. The counter
	// moves only while it writes.
	locked
	// resting says that the counter moves only while the pool is in use.
	resting
)

type mark struct {
	state      state
	generation uint64 // one more than that of any mark which the claim replaced
	nonce      uint64 // names one claim of one device; never 0
	counter    uint64
	process    process
	// quarantine is that of the owner's route to the device. The next owner may take another.
	quarantine time.Duration
}

func (m mark) encode() []byte {
	var w wire.Writer
	wire.Put(&w, uint64(m.state), m.generation, m.nonce, m.counter)
	w.Text(m.process.host)
	w.Text(m.process.boot)
	wire.Put(&w, m.process.namespace, uint64(m.process.pid), m.process.started, uint64(m.quarantine.Milliseconds()))
	page := append(make([]byte, 0, pageBytes), magic...)
	page = append(binary.LittleEndian.AppendUint16(page, uint16(len(w.Data))), w.Data...)
	return binary.LittleEndian.AppendUint64(page, xxh3.Hash(page))[:pageBytes]
}

// decode returns the zero mark, which is released, for a page that holds none.
func decode(page []byte) mark {
	end := headerBytes + int(binary.LittleEndian.Uint16(page[len(magic):]))
	if !bytes.HasPrefix(page, []byte(magic)) || end+checksumBytes > len(page) || binary.LittleEndian.Uint64(page[end:]) != xxh3.Hash(page[:end]) {
		return mark{}
	}
	r := wire.NewReader(page[headerBytes:end])
	m := mark{
		wire.Get[state](r), wire.Get[uint64](r), wire.Get[uint64](r), wire.Get[uint64](r),
		process{r.Text(), r.Text(), wire.Get[uint64](r), wire.Get[int](r), wire.Get[uint64](r)}, 0,
	}
	if r.More() {
		m.quarantine = time.Duration(wire.Get[uint32](r)) * time.Millisecond
	}
	if r.Err() != nil {
		return mark{}
	}
	return m
}

// A reading is what one page held when it was read.
type reading struct {
	mark
	raw []byte
	err error
}

func readPage(from device.Reader, off int64) reading {
	raw := make([]byte, pageBytes)
	if err := from.ReadAt(raw, off); err != nil {
		return reading{err: err}
	}
	return reading{mark: decode(raw), raw: raw}
}

// newest returns the mark that is in force: that of the latest generation. If two claims
// raced for that generation, it prefers one that has not been released.
func newest(readings []reading) (found mark) {
	for _, r := range readings {
		switch {
		case r.generation > found.generation,
			r.nonce == found.nonce && r.counter > found.counter,
			r.nonce != found.nonce && r.generation == found.generation && r.state != released:
			found = r.mark
		}
	}
	return found
}

// Name says who has marked a device as theirs, or returns "".
func Name(from device.Reader) string {
	if m := readPage(from, frontPage).mark; m.state != released && !m.process.isDead(thisProcess()) {
		return m.process.String()
	}
	return ""
}
