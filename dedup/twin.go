package dedup

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// Twin looks for a good block with the same content as the bad one at an address, whose
// fingerprint it takes from summary. If it finds and verifies one, it leaves the content
// in plain. No segment may be freed meanwhile.
func (x *Index) Twin(at allocator.Address, summary []segment.Location, bad *segment.BadBlocks, plain []byte) (twin block.Ref, ok bool) {
	fingerprint := segment.FingerprintAt(summary, at)
	if fingerprint == (block.Fingerprint{}) {
		return twin, false
	}
	var hasher block.Hasher
	buffer := make([]byte, block.Size)
	search := x.NewSearch(func(l *segment.Location) bool {
		stored := buffer[:l.Length]
		return l.Address != at && !bad.Has(l.Address) && x.log.Recover(stored, l.Address, func() error {
			if block.Unpack(plain, stored) != nil || hasher.Fingerprint(plain[:block.Size]) != fingerprint {
				return wire.ErrDamaged
			}
			return nil
		}) == nil
	})
	defer search.Close()
	var found segment.Location
	if !search.Find(&fingerprint, &found) {
		return twin, false
	}
	return block.Ref{Address: found.Address, Sum: block.Sum(plain[:block.Size]), Length: found.Length}, true
}
