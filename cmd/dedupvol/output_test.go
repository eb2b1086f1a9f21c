package main

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
)

func TestAServersControlCharactersAreEscaped(t *testing.T) {
	const hostile, escaped = "a\x1b[2J\a\r\x7f\u009bé", `a\u001b[2J\u0007\u000d\u007f\u009bé`
	r := newPool(t)
	listener, err := hostpath.Listen(filepath.Join(r.dir, "control.sock"))
	must(t, err)
	defer listener.Close()
	// answer makes the next call's reply, in the frames of package control.
	answer := func(reply string) {
		const accepted, replied = 2, 8
		quoted, err := json.Marshal(hostile)
		must(t, err)
		reply = fmt.Sprintf(reply, quoted)
		go func() {
			if conn, err := listener.Accept(); err == nil {
				defer conn.Close()
				frames := []byte{accepted, 12: 0, replied, 21: 0}
				frames[1] = 1 // the protocol's version
				_, _ = conn.Write(append(binary.LittleEndian.AppendUint32(frames, uint32(len(reply))), reply...))
				_, _ = io.Copy(io.Discard, conn)
			}
		}()
	}
	answer(`{"Body": null, "Error": {"Message": %s}}`)
	r.fails(exitFailed, escaped, "volume", "list")
	answer(`{"Body": [{"name": %s}]}`)
	r.contains(r.ok("volume", "list"), escaped)
	answer(`{"Body": [{"name": %s}]}`)
	text := r.ok("volume", "list", "--json")
	if strings.ContainsAny(text, "\x7f\u009b") || parse[[]pool.VolumeInfo](r, text)[0].Name != hostile {
		t.Errorf("the JSON is %q", text)
	}
}
