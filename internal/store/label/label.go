// Package label reads and writes the fixed places of a device: the label that
// says what it is, and the ring that says which checkpoint is the last.
//
// The first and the last 64 KiB of a device each hold:
//
//	page 0     label
//	page 1, 2  checkpoint records, for even and for odd sequences
//	page 3     mark: the checkpoint that the device's content is complete for
//	page 4     label again: the back area cannot be found without a label if the device has grown
//	page 5     the owner's mark, which another package writes
//	page 6, 7  the roll, as proposed and as confirmed
//	page 8, 9  the key slots of an encrypted pool, twice
//
// Each page is an envelope, which no later format may change:
//
//	"dedupvol" | format version u32 | body length u32 | body | checksum u64 (XXH3 of all before it)
//
// Invariants:
//   - A label or a mark fits one sector, so it cannot be torn.
//   - Every page is written to both ends of the device, and either end is enough.
//   - The checksums of records, marks and rolls are seeded with the pool and the
//     device's serial, so those left by an earlier use of the device are ignored.
//   - In an encrypted pool they are also signed, and one without a right signature is ignored.
package label

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math/bits"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/wire"
)

// FormatVersion is the on-disk format that this build writes.
const FormatVersion = uint32(wire.Latest)

const (
	// AreaBytes is what each end of a device keeps for this package.
	AreaBytes = 64 << 10
	// MaxSegmentBytes is the largest segment that the format allows.
	MaxSegmentBytes = 4 << 20

	pageBytes    = allocator.PageBytes
	magic        = "dedupvol"
	envelopeHead = len(magic) + 8
	maxBodyBytes = pageBytes - envelopeHead - 8
	spareLabelAt = 4 * pageBytes
	// wipeBytes covers the signatures of what a device held before.
	wipeBytes = 2 * AreaBytes
)

// ErrNone reports a device without a label.
var ErrNone = errors.New("no dedupvol label")

// NewerError reports a label of a format that this build does not know.
type NewerError struct{ Version uint32 }

func (e NewerError) Error() string {
	return fmt.Sprintf("its on-disk format version %d is newer than this dedupvol knows (%d); upgrade dedupvol", e.Version, FormatVersion)
}

// PoolID tells pools apart.
type PoolID [2]uint64

func (id PoolID) String() string {
	var room [16]byte
	return hex.EncodeToString(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(room[:0], id[0]), id[1]))
}

// Label identifies a device.
type Label struct {
	Pool         PoolID
	Serial       uint64 // random; an ID is used again after a removal, a Serial never
	ID           allocator.DeviceID
	Name         string
	SizeBytes    int64
	SegmentBytes int64

	// Encrypted is stored on the device alone, and not where the pool lists its labels.
	Encrypted bool
	// Keys sign the device's other pages, and check them. They are nil until the pool is unlocked.
	Keys *crypt.Keys
}

func (l *Label) fields(f *wire.Fields) { wire.Flag(f, 1, &l.Encrypted) }

// UnlockedBy returns l for a pool with some keys, which are nil if it is not encrypted.
func (l Label) UnlockedBy(keys *crypt.Keys) Label {
	l.Encrypted, l.Keys = keys != nil, keys
	return l
}

// Encode writes the fields up to SegmentBytes, in the order of their declaration.
func (l Label) Encode(w *wire.Writer) {
	wire.Put(w, l.Pool[0], l.Pool[1], l.Serial, uint64(l.ID))
	w.Text(l.Name)
	wire.Put(w, l.SizeBytes, l.SegmentBytes)
}

// Decode reads what Encode wrote.
func Decode(r *wire.Reader) Label {
	l := Label{
		Pool: PoolID{wire.Get[uint64](r), wire.Get[uint64](r)}, Serial: wire.Get[uint64](r), ID: wire.Get[allocator.DeviceID](r),
		Name: r.Text(), SizeBytes: wire.Get[int64](r), SegmentBytes: wire.Get[int64](r),
	}
	r.Require(l.ID > 0 && l.ID <= allocator.MaxDevice && l.SizeBytes >= 3*l.SegmentBytes && l.SizeBytes < allocator.MaxDeviceBytes &&
		l.SegmentBytes >= AreaBytes && l.SegmentBytes <= MaxSegmentBytes && bits.OnesCount64(uint64(l.SegmentBytes)) == 1)
	return l
}

// Usable returns the whole segments between the two areas.
func (l Label) Usable() allocator.Extent {
	end := areas(l.SizeBytes)[1] &^ (l.SegmentBytes - 1)
	return allocator.Extent{Start: allocator.At(l.ID, l.SegmentBytes), End: allocator.At(l.ID, max(end, l.SegmentBytes))}
}

func areas(deviceBytes int64) [2]int64 {
	return [2]int64{0, max(0, deviceBytes-AreaBytes) &^ (pageBytes - 1)}
}

func seal(version uint32, body []byte, seed uint64) []byte {
	page := append(make([]byte, 0, pageBytes), magic...)
	page = binary.LittleEndian.AppendUint32(page, version)
	page = append(binary.LittleEndian.AppendUint32(page, uint32(len(body))), body...)
	return binary.LittleEndian.AppendUint64(page, xxh3.HashSeed(page, seed))[:pageBytes]
}

func unseal(page []byte, seed uint64) (version uint32, body []byte, ok bool) {
	n := int(binary.LittleEndian.Uint32(page[len(magic)+4:]))
	if !bytes.HasPrefix(page, []byte(magic)) || n > maxBodyBytes ||
		binary.LittleEndian.Uint64(page[envelopeHead+n:]) != xxh3.HashSeed(page[:envelopeHead+n], seed) {
		return 0, nil, false
	}
	return binary.LittleEndian.Uint32(page[len(magic):]), page[envelopeHead:][:n], true
}

// readTries is more than one so that a passing read fault is not taken for damage.
const readTries = 2

// readPage reads and unseals a page.
func readPage(d device.Device, off int64, seed uint64) (version uint32, body []byte, err error) {
	page := make([]byte, pageBytes)
	for try := range readTries {
		if err = fetchPage(d, page, off, try); err != nil {
			continue
		}
		var ok bool
		if version, body, ok = unseal(page, seed); ok {
			return version, body, nil
		}
		err = ErrNone
	}
	return 0, nil, err
}

// readAt reads one copy of a label, which must be of the format least or a later one.
func readAt(d device.Device, off int64, least wire.Format) (Label, error) {
	version, body, err := readPage(d, off, 0)
	if err != nil {
		return Label{}, err
	}
	if version > FormatVersion {
		return Label{}, NewerError{version}
	}
	r := wire.NewReader(body)
	l := Decode(r)
	if r.More() {
		r.Fields(l.fields)
	}
	if r.Err() == nil && wire.Format(version) >= least {
		return l, nil
	}
	return Label{}, ErrNone
}

func readArea(d device.Device, area int64) (Label, error) {
	l, err := readAt(d, area, wire.Format1)
	if err != nil && !errors.As(err, new(NewerError)) {
		if spare, spareErr := readAt(d, area+spareLabelAt, wire.Format1); !errors.Is(spareErr, ErrNone) {
			return spare, spareErr
		}
	}
	return l, err
}

// places returns where the copies of the label are, those at the back first.
func (l Label) places() [4]int64 {
	back := areas(l.SizeBytes)[1]
	return [4]int64{back, back + spareLabelAt, spareLabelAt, 0}
}

// Read returns a device's label, from its front or else its back.
func Read(d device.Device) (Label, error) {
	size, err := d.Size()
	if err != nil {
		return Label{}, err
	}
	if size < AreaBytes {
		return Label{}, ErrNone
	}
	l, err := readArea(d, 0)
	if err == nil || errors.As(err, new(NewerError)) {
		return l, err
	}
	back, backErr := readArea(d, areas(size)[1])
	switch {
	case backErr == nil && areas(back.SizeBytes) == areas(size):
		return back, nil
	case backErr == nil || errors.Is(backErr, ErrNone):
		return Label{}, err
	}
	return Label{}, backErr
}

// Intact reports whether all copies of the label on a device are l, and are not of an
// older format than the pool. An older build would trust such a label, and misread the rest.
func (l Label) Intact(d device.Device, pool wire.Format) bool {
	for _, off := range l.places() {
		found, err := readAt(d, off, pool)
		if found.Keys = l.Keys; err != nil || found != l {
			return false
		}
	}
	return true
}

// Write puts l at both ends of a device, syncing after each copy.
func (l Label) Write(d device.Device) error {
	var w wire.Writer
	if l.Encode(&w); l.Encrypted {
		w.Fields(l.fields)
	}
	page := seal(FormatVersion, w.Data, 0)
	for _, off := range l.places() {
		if err := d.WriteAt(page, off); err != nil {
			return err
		}
		if err := d.Sync(); err != nil {
			return err
		}
	}
	return nil
}

// Wipe zeroes both ends of a device, and syncs.
func (l Label) Wipe(d device.Device) error {
	if err := d.WriteAt(make([]byte, AreaBytes), areas(l.SizeBytes)[1]); err != nil {
		return err
	}
	if err := d.WriteAt(make([]byte, min(wipeBytes, l.SegmentBytes)), 0); err != nil {
		return err
	}
	return d.Sync()
}
