package replica

import "encoding/binary"

// estimate adds up what a dry run leaves out.
type estimate struct {
	bytes int64
	// counted has the start of each lacking block's fingerprint, since a dry run's receiver
	// goes on lacking it. Once that is full, a repeated block may be counted again.
	counted map[uint64]struct{}
}

const maxCounted = 2 << 20

func (e *estimate) add(it *item, lack bitmap, runBytes int) {
	const lengthBytes = 2
	if e.bytes += int64(runBytes); e.counted == nil || len(e.counted) >= maxCounted {
		e.counted = map[uint64]struct{}{}
	}
	for i, b := range it.blocks {
		start := binary.LittleEndian.Uint64(b.Fingerprint[:])
		if _, counted := e.counted[start]; lack.has(i) && !counted {
			e.bytes, e.counted[start] = e.bytes+int64(b.Ref.Length)+lengthBytes, struct{}{}
		}
	}
}
