package nbdclient

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"time"

	"dedupvol/internal/nbd"
	"dedupvol/internal/store/nbdclient/peertest"
)

func TestStatusAndChunkedReads(t *testing.T) {
	path := image(t, 8*mib)
	for name, c := range map[string]struct {
		start     func(*peertest.Server) *peertest.Server
		hasStatus bool
	}{
		"qemu-nbd":       {func(s *peertest.Server) *peertest.Server { return s.QEMU(path) }, true},
		"nbdkit":         {func(s *peertest.Server) *peertest.Server { return s.Nbdkit("memory", "8M") }, true},
		"simple replies": {func(s *peertest.Server) *peertest.Server { return s.Nbdkit("--no-sr", "memory", "8M") }, false},
	} {
		t.Run(name, func(t *testing.T) {
			client, err := DialWithStatus(t.Context(), c.start(peertest.New(t)).URI())
			expect(t, err, nil)
			defer client.Close()
			model := make([]byte, 8*mib)
			copy(model[3*mib:], bytes.Repeat([]byte("data"), mib/4))
			expect(t, errors.Join(client.WriteAt(model[3*mib:4*mib], 3*mib), client.Flush()), nil)
			got := bytes.Repeat([]byte{1}, len(model))
			if expect(t, client.ReadAt(got, 0), nil); !bytes.Equal(got, model) {
				t.Error("the export reads differently from what was written")
			}
			if !c.hasStatus {
				_, err := client.Status(0)
				expect(t, err, errors.ErrUnsupported)
				return
			}
			var zeroBytes int64
			for off := int64(1); off < 8*mib; {
				runs, err := client.Status(off)
				expect(t, err, nil)
				for _, run := range runs {
					if run.Zero && off < 4*mib && run.End > 3*mib {
						t.Errorf("the data passes for zeroes from %d to %d", off, run.End)
					} else if run.Zero {
						zeroBytes += run.End - off
					}
					off = run.End
				}
			}
			if zeroBytes < 6*mib {
				t.Errorf("only %d bytes are known to be zeroes", zeroBytes)
			}
		})
	}
}

// chunk answers the first request.
func chunk(flags uint16, kind nbd.ChunkType, payload string) []byte {
	p := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(nil, nbd.MagicChunk), flags)
	p = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint16(p, uint16(kind)), 1)
	return appendString(p, payload)
}

func TestAReadSucceedsOnlyIfItsChunksCoverIt(t *testing.T) {
	const at, done = "\x00\x00\x00\x00\x00\x00\x00", nbd.ChunkFlagDone
	head, hole, end := chunk(0, nbd.ChunkData, at+"\x08ab"), chunk(0, nbd.ChunkHole, at+"\x0a\x00\x00\x00\x02"), chunk(done, nbd.ChunkNone, "")
	for name, says := range map[string][][]byte{
		"whole":           {hole, head, end},
		"a gap":           {head, end},
		"an overlap":      {head, head, end},
		"before the read": {chunk(done, nbd.ChunkData, at+"\x07abcd")},
		"past the read":   {chunk(done, nbd.ChunkData, at+"\x09abcd")},
		"an error":        {hole, head, chunk(0, nbd.ChunkError, "\x00\x00\x00\x05\x00\x00"), end},
		"no last chunk":   {hole, head},
		"a status":        {hole, head, chunk(done, nbd.ChunkBlockStatus, "\x00\x00\x00\x00")},
		"a simple end":    {chunk(0, nbd.ChunkError, "\x00\x00\x00\x05\x00\x00"), reply(0, 1, "abcd")},
	} {
		server := script{says: bytes.NewReader(slices.Concat(says...))}
		l, read := newLink(server, server, time.Hour), []byte("....")
		l.structured = true
		outcome := l.start(request{command: nbd.CommandRead, off: 8, length: 4, data: read})
		l.receive()
		if err := <-outcome; (err == nil) != (name == "whole") || err == nil && string(read) != "ab\x00\x00" {
			t.Errorf("%s: read %q with error %v", name, read, err)
		}
	}
}
