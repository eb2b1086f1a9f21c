package block

// BatchBlocks is the most that a Batch holds.
const BatchBlocks = 64

// Batch decodes some stored blocks and hashes them together, which is several times as
// fast as one by one. It serves one goroutine.
type Batch struct {
	// Plain has each block's content, or nil if it has no stored bytes or they do not
	// decode. It may be the stored bytes themselves.
	Plain        [BatchBlocks][]byte
	Fingerprints [BatchBlocks]Fingerprint

	hasher  Hasher
	decoded [BatchBlocks][Size]byte
}

// Load replaces what the batch holds.
func (b *Batch) Load(c Codec, stored [][]byte) {
	var failed [BatchBlocks]bool
	for i := range stored {
		if b.Plain[i] = stored[i]; !c.Verbatim(uint16(len(stored[i]))) {
			b.Plain[i] = b.decoded[i][:]
			failed[i] = stored[i] == nil || c.Decode(b.Plain[i], stored[i]) != nil
		}
	}
	b.hasher.Fingerprints(b.Fingerprints[:len(stored)], b.Plain[:len(stored)])
	for i := range stored {
		if failed[i] {
			b.Plain[i] = nil
		}
	}
}
