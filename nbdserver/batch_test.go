package nbdserver

import (
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"dedupvol/internal/nbd"
)

// batching takes a varying number of the writes that it is offered.
type batching struct {
	*featured
	random        *rand.Rand
	taken, passed atomic.Int64
}

func (b *batching) TryWriteBlocks(writes []BlockWrite) int {
	done := min(len(writes), b.random.IntN(2*maxBatchWrites))
	for _, w := range writes[:done] {
		b.put(w.Data, w.Offset)
	}
	b.taken.Add(int64(done))
	b.passed.Add(int64(len(writes) - done))
	return done
}

// Among the writes of one block are some that no batch may take: misaligned,
// short, with FUA, or past the end.
func TestEveryWriteOfABatchIsDoneAndAnsweredOnce(t *testing.T) {
	const slots, slotBytes = 40, 2 * blockBytes
	export := &batching{featured: newFeatured(slots * slotBytes), random: rand.New(rand.NewPCG(3, 4))}
	c := serve(t, export, Options{}).connect(true)
	random, model, source := rand.New(rand.NewPCG(1, 2)), make([]byte, slots*slotBytes), noise(1, 1<<20)
	for range 50 {
		var stream []byte
		for _, slot := range random.Perm(slots) {
			off, length, flags := int64(slot)*slotBytes, int64(blockBytes), nbd.CommandFlags(0)
			switch random.IntN(25) {
			case 0:
				off += 512
			case 1:
				length -= 512
			case 2:
				flags = nbd.FlagFUA
			case 3:
				off += int64(len(model))
			}
			data := source[random.IntN(len(source)-blockBytes):][:length]
			if off < int64(len(model)) {
				copy(model[off:], data)
			}
			stream = append(append(stream, c.prepare(CommandWrite, flags, off, length)...), data...)
		}
		go func() { _, _ = c.Write(stream) }() // a failure shows as a missing reply
		for range slots {
			r := c.receive()
			equal(t, "success", r.code == nbd.CodeOK, r.offset < int64(len(model)))
		}
		equalBytes(t, "the whole export", c.load(0, len(model)), model)
	}
	if export.taken.Load() == 0 || export.passed.Load() == 0 {
		t.Errorf("batches did %d writes and left %d; want some of each", export.taken.Load(), export.passed.Load())
	}
}
