package segment

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
)

// A survivor is written in small pieces while clients are active, since their requests
// may have to wait behind each write. Otherwise it is written a whole buffer at a time.
const smallWriteBytes, fullWriteBytes = 64 << 10, device.HugePageBytes - 2*block.Size

// Survivor fills one segment with relocated blocks. It has no frames: the
// checkpoint that lists it is what makes it count.
type Survivor struct {
	log        *Log
	summary    summary
	memory     *device.HugeBuffer
	whole      *[]byte // in place of memory, on a slow device
	buffer     []byte  // not yet written; it begins at written
	written    allocator.Address
	writeBytes int
}

// TakeSurvivor takes a segment, which is Fresh until its move enters it.
func (l *Log) TakeSurvivor(r allocator.Request) (allocator.Address, bool) {
	at, _, err := l.take(r)
	return at, err == nil
}

// ReserveSurvivors sets storage aside under some survivors, before any is filled. Each
// call to a file system would wait for the writes under way, so neighbours go together.
func (l *Log) ReserveSurvivors(survivors []Entered) error {
	var extents []allocator.Extent
	for _, s := range survivors {
		extents = append(extents, l.Table.Extents(s.Segment, l.Table.Get(s.Segment))...)
	}
	for _, joined := range allocator.Join(extents) {
		if err := l.Media.Reserve(joined); err != nil {
			return err
		}
	}
	return nil
}

// NewSurvivor starts to fill a segment that TakeSurvivor returned. smallWrites is for
// when clients are using the devices.
func (l *Log) NewSurvivor(segment allocator.Address, smallWrites bool) *Survivor {
	extent := l.Table.Extent(segment)
	s := &Survivor{log: l, summary: summary{extent: extent, salt: Salt(l.Random()), keys: l.Codec.Keys}, written: segment, writeBytes: fullWriteBytes}
	if smallWrites {
		s.writeBytes = smallWriteBytes
	}
	s.summary.entries = make([]Entry, 0, l.Table.segmentBytes/block.Size)
	if len(l.slowDevices(segment)) > 0 {
		s.whole = takeWholeSegment(extent.Bytes())
		s.buffer, s.writeBytes = (*s.whole)[:0], len(*s.whole)
		return s
	}
	s.memory = device.TakeHugeBuffer()
	s.buffer = s.memory[:0]
	return s
}

// Close gives the survivor's memory back, whether or not it was finished.
func (s *Survivor) Close() {
	if s.whole != nil {
		wholeSegments.Put(s.whole)
	} else {
		s.memory.Release()
	}
}

// Fits reports whether a survivor can hold so many blocks of so many bytes in all.
func Fits(segmentBytes int64, blocks int, bytes int64) bool {
	return bytes+int64(summaryPages(blocks))*pageBytes <= segmentBytes
}

func (s *Survivor) end() allocator.Address { return s.written.Add(int64(len(s.buffer))) }

// Add appends a block, for which there must be room.
func (s *Survivor) Add(stored []byte, fingerprint block.Fingerprint) (Location, error) {
	location := s.summary.add(Entry{fingerprint, s.end(), uint16(len(stored))})
	if s.buffer = append(s.buffer, stored...); len(s.buffer) >= s.writeBytes {
		return location, s.write(s.writeBytes)
	}
	return location, nil
}

func (s *Survivor) write(n int) error {
	_, err := s.log.write(s.buffer[:n], s.written)
	s.written, s.buffer = s.written.Add(int64(n)), s.buffer[:copy(s.buffer, s.buffer[n:])]
	return err
}

// Finish writes the rest of a survivor that has blocks, without syncing, and
// returns what the table is to know of it.
func (l *Log) Finish(s *Survivor) (Info, error) {
	info := Info{
		Mirrors: l.Table.Get(s.summary.extent.Start).Mirrors,
		Salt:    s.summary.salt, Born: l.Age(), State: Sealed, SummaryPages: uint16(summaryPages(len(s.summary.entries))),
		LiveBlocks: uint32(len(s.summary.entries)), LiveBytes: uint32(s.end() - s.summary.extent.Start),
	}
	summary := s.summary.encode()
	l.offerSummary(s.summary.extent.Start, info, summary)
	if done, err := s.finishAtOnce(summary); done {
		return info, err
	}
	s.buffer = padded(s.buffer)
	err := s.write(len(s.buffer))
	if err == nil {
		_, err = l.write(summary, s.summary.start(0))
	}
	return info, err
}
