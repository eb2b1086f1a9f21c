package nbdserver

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"dedupvol/internal/nbd"
)

// Each round has many disjoint requests in flight, of any size and alignment.
func TestRandomRequestsMatchAModel(t *testing.T) {
	const slots, slotBytes = 8, 3 << 19
	for name, setup := range map[string]struct {
		export      func() Export
		bufferBytes int64
	}{
		"smallest export": {func() Export { return newMemory(slots * slotBytes) }, 0},
		"inline":          {func() Export { return newFeatured(slots * slotBytes) }, 0},
		"crowded":         {func() Export { return newFeatured(slots * slotBytes) }, 200 << 10},
		"no buffers":      {func() Export { return newMemory(slots * slotBytes) }, 1},
	} {
		t.Run(name, func(t *testing.T) {
			bothReplyKinds(t, func(t *testing.T, structured bool) {
				c := serve(t, setup.export(), Options{BufferBytes: setup.bufferBytes}).connect(structured)
				random, model, source := rand.New(rand.NewPCG(1, 2)), make([]byte, slots*slotBytes), noise(1, 2*slotBytes)
				for range 25 {
					var stream []byte
					for slot := range int64(slots) {
						length := 1 + random.Int64N([]int64{40, 9000, 9000, 40_000, 40_000, slotBytes - 9000}[random.IntN(6)])
						off := slot*slotBytes + random.Int64N(9000)
						switch random.IntN(5) {
						case 0, 1:
							copy(model[off:off+length], source[random.IntN(slotBytes):])
							stream = append(append(stream, c.prepare(CommandWrite, 0, off, length)...), model[off:off+length]...)
						case 2:
							clear(model[off : off+length])
							stream = append(stream, c.prepare(CommandWriteZeroes, nbd.FlagNoHole, off, length)...)
						default:
							stream = append(stream, c.prepare(CommandRead, 0, off, length)...)
						}
					}
					go func() { _, _ = c.Write(stream) }() // a failure shows as a missing reply
					for range slots {
						r := c.receive()
						equal(t, "error", r.code, nbd.CodeOK)
						if r.command == CommandRead {
							equalBytes(t, "read", r.data, model[r.offset:r.end()])
						}
					}
				}
				equalBytes(t, "the whole export", c.load(0, len(model)), model)
			})
		})
	}
}

func TestLargestRequests(t *testing.T) {
	data, export := noise(1, maxPayloadBytes), newMemory(maxPayloadBytes+1000)
	export.before = func(command Command, off, length int64) error {
		if command == CommandWrite && off != 777 && off%blockBytes != 0 {
			return errors.New("a piece starts inside a block")
		}
		return nil
	}
	f := serve(t, export, Options{})
	simple, structured := f.connect(false), f.connect(true)
	simple.store(777, data)
	equalBytes(t, "simple", simple.load(777, len(data)), data)
	equalBytes(t, "structured", structured.load(777, len(data)), data)
	r := structured.do(CommandRead, nbd.FlagDF, 777, maxPayloadBytes)
	equal(t, "chunks with DF", r.chunks, 1)
	equalBytes(t, "DF", r.data, data)

	equal(t, "longer simple read", simple.do(CommandRead, 0, 0, maxPayloadBytes+1).code, nbd.CodeInvalid)
	equal(t, "longer structured read", structured.do(CommandRead, 0, 0, maxPayloadBytes+1).code, nbd.CodeOverflow)
	equal(t, "longer write", simple.do(CommandWrite, 0, 0, maxPayloadBytes+1).code, nbd.CodeInvalid)
	equalBytes(t, "afterwards", simple.load(777, 100), data[:100])
	equal(t, "longer zeroing", simple.do(CommandWriteZeroes, 0, 777, maxPayloadBytes+1).code, nbd.CodeOK)
}

func TestBadRequestsLeaveTheConnectionUsable(t *testing.T) {
	bothReplyKinds(t, func(t *testing.T, structured bool) {
		const size = 100_000
		export := newFeatured(size)
		export.before = func(command Command, _, _ int64) error {
			t.Errorf("the export saw a %v", command)
			return nil
		}
		c := serve(t, export, Options{}).connect(structured)
		for _, bad := range []struct {
			command     Command
			flags       nbd.CommandFlags
			off, length int64
			want        nbd.ErrorCode
		}{
			{CommandRead, 0, size, 1, 22},
			{CommandRead, 0, -1, 2, 22},
			{CommandRead, 0, math.MaxInt64, 2, 22},
			{CommandRead, nbd.FlagNoHole, 0, 1, 22},
			{CommandWrite, 0, 1, size, 28},
			{CommandWrite, 0, -512, 1024, 28},
			{CommandWrite, nbd.FlagDF, 0, 512, 22},
			{CommandWrite, 1 << 15, 0, 512, 22},
			{CommandWriteZeroes, 0, 0, 1<<32 - 1, 28},
			{CommandTrim, 0, size - 1, 2, 22},
			{CommandCache, 0, size - 1, 2, 22},
			{CommandCache, nbd.FlagReqOne, 0, 1, 22},
			{CommandFlush, 0, 0, 1, 22},
			{CommandBlockStatus, 0, 0, 1, 22},
			{8, 0, 0, 1, 22},
			{CommandRead, nbd.FlagFUA, size, 0, 0},
			{CommandWrite, 0, 0, 0, 0},
			{CommandTrim, 0, 0, 0, 0},
		} {
			equal(t, fmt.Sprint(bad), c.do(bad.command, bad.flags, bad.off, bad.length).code, bad.want)
		}
		if !structured {
			equal(t, "DF without structured replies", c.do(CommandRead, nbd.FlagDF, 0, 1).code, nbd.CodeInvalid)
		}
	})
}

func TestReadOnlyExport(t *testing.T) {
	export := newFeatured(4096)
	export.readOnly = true
	export.put([]byte("kept"), 0)
	c := serve(t, export, Options{}).connect(false)
	for _, command := range []Command{CommandWrite, CommandTrim, CommandWriteZeroes} {
		equal(t, command.String(), c.do(command, 0, 0, 4096).code, 1)
	}
	equal(t, "flush", c.do(CommandFlush, 0, 0, 0).code, nbd.CodeOK)
	equal(t, "data", string(c.load(0, 4)), "kept")
}

func TestExportErrorsAreTranslated(t *testing.T) {
	bothReplyKinds(t, func(t *testing.T, structured bool) {
		for cause, want := range map[error]nbd.ErrorCode{
			syscall.ENOSPC: 28, syscall.EDQUOT: 28, syscall.EFBIG: 28, syscall.EROFS: 1, syscall.EPERM: 1, syscall.EINVAL: 22,
			syscall.EOVERFLOW: 75, syscall.ESHUTDOWN: 108, syscall.ENOTSUP: 5, syscall.ENOMEM: 5, io.EOF: 5,
		} {
			export := newFeatured(4096)
			export.before = func(Command, int64, int64) error { return fmt.Errorf("wrapped: %w", cause) }
			c := serve(t, export, Options{}).connect(structured)
			for _, command := range []Command{CommandRead, CommandWrite, CommandTrim, CommandCache, CommandWriteZeroes} {
				equal(t, fmt.Sprint(command, cause), c.do(command, 0, 0, 512).code, want)
			}
			equal(t, "flush", c.do(CommandFlush, 0, 0, 0).code, want)
		}
	})
}

// short claims success for less than it was asked.
type short struct{ *memory }

func (short) ReadAt(p []byte, _ int64) (int, error)  { return len(p) - 1, nil }
func (short) WriteAt(p []byte, _ int64) (int, error) { return len(p) - 1, nil }

func TestShortTransfersFail(t *testing.T) {
	c := serve(t, short{newMemory(4096)}, Options{}).connect(false)
	equal(t, "read", c.do(CommandRead, 0, 0, 512).code, nbd.CodeIO)
	equal(t, "write", c.do(CommandWrite, 0, 0, 512).code, nbd.CodeIO)
}

func TestOneBadBlockFailsALargeRequestCleanly(t *testing.T) {
	bothReplyKinds(t, func(t *testing.T, structured bool) {
		const size, bad = 4 << 20, 5 << 19
		export := newMemory(size)
		export.before = func(_ Command, off, length int64) error {
			if off <= bad && bad < off+length {
				return syscall.EIO
			}
			return nil
		}
		c := serve(t, export, Options{BufferBytes: 8 << 20}).connect(structured)
		equal(t, "write", c.do(CommandWrite, 0, 0, size).code, nbd.CodeIO)
		equal(t, "read", c.do(CommandRead, 0, 0, size).code, nbd.CodeIO)
		c.store(0, noise(1, bad))
		equalBytes(t, "the good part", c.load(0, bad), noise(1, bad))
	})
}

func TestErrorAfterASuccessHeaderEndsTheConnection(t *testing.T) {
	const size = 1 << 20
	export := newMemory(size)
	var readBytes atomic.Int64
	export.before = func(_ Command, _, length int64) error {
		if readBytes.Add(length) > size {
			return syscall.EIO
		}
		return nil
	}
	c := serve(t, export, Options{BufferBytes: size}).connect(false)
	c.send(CommandRead, 0, 0, size)
	c.take(nbd.SimpleReplyBytes)
	c.expectClosed()
}

func TestZeroBlocksAreSentAsHoles(t *testing.T) {
	for _, export := range []Export{newMemory(1 << 20), newFeatured(1 << 20)} {
		c := serve(t, export, Options{}).connect(true)
		c.store(2*4096-1, []byte{1})
		c.store(4*4096, []byte{1})
		equalSlices(t, "mixed", c.do(CommandRead, 0, 100, 6*4096).holes, []Extent{{100, 3996}, {2 * 4096, 2 * 4096}, {5 * 4096, 4196}})
		equalSlices(t, "all zero", c.do(CommandRead, 0, 8192, 8192).holes, []Extent{{8192, 8192}})
		equal(t, "chunks with DF", c.do(CommandRead, nbd.FlagDF, 100, 6*4096).chunks, 1)
	}
}

func TestFastZero(t *testing.T) {
	declining := newFeatured(4096)
	declining.before = func(command Command, _, _ int64) error {
		if command == CommandWriteZeroes {
			return syscall.ENOTSUP
		}
		return nil
	}
	for export, want := range map[Export]nbd.ErrorCode{newMemory(4096): 95, declining: 95, newFeatured(4096): 0} {
		c := serve(t, export, Options{}).connect(false)
		c.store(0, []byte("abcd"))
		equal(t, "slow", c.do(CommandWriteZeroes, 0, 1, 1).code, nbd.CodeOK)
		equal(t, "fast", c.do(CommandWriteZeroes, nbd.FlagFastZero, 2, 1).code, want)
		equal(t, "data", string(c.load(0, 4)), map[nbd.ErrorCode]string{95: "a\x00cd", 0: "a\x00\x00d"}[want])
	}
}

func TestFlushAndFUASyncBeforeTheReply(t *testing.T) {
	export := newFeatured(3 << 20)
	c := serve(t, export, Options{}).connect(false)
	for _, r := range []request{
		{command: CommandFlush},
		{command: CommandWrite, flags: nbd.FlagFUA, length: 4096},
		{command: CommandWrite, flags: nbd.FlagFUA, length: 3 << 20},
		{command: CommandWriteZeroes, flags: nbd.FlagFUA, length: 4096},
		{command: CommandTrim, flags: nbd.FlagFUA, length: 4096},
	} {
		c.store(0, []byte{1})
		equal(t, "unsynced after a plain write", export.unsynced.Load(), true)
		equal(t, "error", c.do(r.command, r.flags, 0, r.length).code, nbd.CodeOK)
		equal(t, fmt.Sprint("unsynced after ", r), export.unsynced.Load(), false)
	}
}

func TestSlowRequestsDoNotHoldUpLaterOnes(t *testing.T) {
	export := newMemory(4096)
	flushes := hold(export, CommandFlush)
	defer flushes.open()
	c := serve(t, export, Options{}).connect(false)
	for range 32 {
		c.send(CommandFlush, 0, 0, 0)
	}
	eventually(t, "all flushes run at once", func() bool { return flushes.waiting.Load() == 32 })
	equal(t, "first reply", c.do(CommandRead, 0, 0, 512).command, CommandRead)
	flushes.open()
	for range 32 {
		equal(t, "flush", c.receive().code, nbd.CodeOK)
	}
}

func TestRepliesDoNotWaitForAHalfSentRequest(t *testing.T) {
	for _, length := range []int64{4096, 1 << 20} {
		c := serve(t, newFeatured(1<<20), Options{}).connect(false)
		c.put(append(c.prepare(CommandRead, 0, 0, 512), c.prepare(CommandWrite, 0, 0, length)...))
		equal(t, "reply", c.receive().command, CommandRead)
	}
}

func TestObserve(t *testing.T) {
	seen := make(chan string, 2)
	c := serve(t, newFeatured(4<<20), Options{Observe: func(command Command, bytes int64, elapsed time.Duration, err error) {
		seen <- fmt.Sprint(command, bytes, elapsed >= 0 && elapsed < time.Hour, err != nil)
	}}).connect(true, allocationContext)
	for want, r := range map[string]request{
		"read 512 true false":         {command: CommandRead, length: 512},
		"read 3145728 true false":     {command: CommandRead, length: 3 << 20},
		"read 2097152 true false":     {command: CommandRead, flags: nbd.FlagDF, length: 2 << 20},
		"write 512 true false":        {command: CommandWrite, length: 512},
		"write 3145728 true false":    {command: CommandWrite, length: 3 << 20},
		"flush 0 true false":          {command: CommandFlush},
		"block_status 512 true false": {command: CommandBlockStatus, length: 512},
		"trim 5242880 true true":      {command: CommandTrim, length: 5 << 20},
		"unknown 0 true true":         {command: 77},
	} {
		c.do(r.command, r.flags, 0, r.length)
		equal(t, "calls for "+want, len(seen), 1)
		equal(t, "observed", <-seen, want)
	}
}
