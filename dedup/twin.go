package dedup

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// Twin looks for a good block with the same content as the bad one at an address, whose
// fingerprint it takes from summary. If it finds and verifies one, it leaves the content
// in plain. No segment may be freed meanwhile.
func (x *Index) Twin(at allocator.Address, summary []segment.Location, bad *segment.BadBlocks, plain []byte) (twin block.Ref, ok bool) {
	fingerprint := segment.FingerprintAt(summary, at)
	if fingerprint == (block.Fingerprint{}) {
		return twin, false
	}
	search := x.NewSearch(func(l *segment.Location) bool {
		if l.Address == at || bad.Has(l.Address) {
			return false
		}
		_, err := x.log.Recover(plain, l.Address, l.Length, fingerprint.Check)
		return err == nil
	})
	defer search.Close()
	var found segment.Location
	if !search.Find(&fingerprint, &found) {
		return twin, false
	}
	return block.Ref{Address: found.Address, Sum: x.log.Codec.Sum(plain[:block.Size], &fingerprint), Length: found.Length}, true
}
