package nbdserver

import "dedupvol/internal/nbd"

// maxBatchWrites is how many writes go to a BatchWriter at once. The input buffer has room for nine.
const maxBatchWrites = 8

// writeBatch holds the writes of one block each that have arrived together.
type writeBatch struct {
	requests [maxBatchWrites]request
	blocks   [maxBatchWrites]BlockWrite
	// left is how many writes the export left undone. They are not offered again.
	left int
	// counted is how many of the next requests a Throttler has let through already.
	counted int
}

func (r request) writesOneBlock() bool {
	return r.command == CommandWrite && r.flags == 0 && r.length == blockBytes && r.offset%blockBytes == 0
}

// tryWriteBatch offers the export a write together with those like it that follow
// in the input. It answers the ones that were done, and reports whether j is among them.
func (r *reader) tryWriteBatch(j *job) bool {
	b := &r.writes
	if r.disk.batchWriter == nil || !j.writesOneBlock() {
		return false
	}
	if b.left > 0 {
		b.left--
		return false
	}
	n := r.gatherWrites(j.request)
	if n < 2 {
		return false
	}
	done := r.disk.batchWriter.TryWriteBlocks(b.blocks[:n])
	b.counted = n - max(done, 1)
	if done == 0 {
		b.left = n - 1
		return false
	}
	b.left, r.input = n-done, r.input[done*(nbd.RequestBytes+blockBytes)-nbd.RequestBytes:]
	for _, j.request = range b.requests[:done] {
		r.answer(j, nil)
	}
	return true
}

// gatherWrites fills the batch from the input, which starts with the payload of
// first. It consumes nothing, and returns how many writes it found.
func (r *reader) gatherWrites(first request) (n int) {
	b := &r.writes
	for next, input := first, r.input; ; input = input[nbd.RequestBytes:] {
		b.requests[n], b.blocks[n] = next, BlockWrite{Data: input[:blockBytes:blockBytes], Offset: next.offset}
		if n, input = n+1, input[blockBytes:]; n == maxBatchWrites || len(input) < nbd.RequestBytes+blockBytes {
			return n
		}
		var ok bool
		if next, ok = parseRequest(input); !ok || !next.writesOneBlock() || r.check(next) != nil || r.disk.throttle(next) > 0 {
			return n
		}
	}
}
