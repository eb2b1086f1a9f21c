package media

import "dedupvol/allocator"

// Mend puts good bytes, which were read from another copy, in the place of bad
// ones. It writes whole pages, and keeps what it can read of the rest of them.
// A failure only leaves the copy bad.
func (s *Set) Mend(good []byte, bad, from allocator.Address) {
	const sectorBytes = 512
	skip := int64(bad % allocator.PageBytes)
	pages := make([]byte, (skip+int64(len(good))+allocator.PageBytes-1)&^(allocator.PageBytes-1))
	s.mending.Lock() // two blocks can share a page
	defer s.mending.Unlock()
	if len(good) != len(pages) && s.ReadAt(pages, bad.Add(-skip)) != nil {
		for off := int64(0); off < int64(len(pages)); off += sectorBytes {
			if sector := pages[off:][:sectorBytes]; s.ReadAt(sector, bad.Add(off-skip)) != nil && s.ReadAt(sector, from.Add(off-skip)) != nil {
				clear(sector)
			}
		}
	}
	copy(pages[skip:], good)
	if done, _ := s.writeOnce(pages, bad.Add(-skip)); done {
		s.Mended.Add(1)
		s.healthOf(bad.Device()).update(func(h *health) { h.mended++ })
	}
}
