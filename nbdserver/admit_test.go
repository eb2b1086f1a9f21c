package nbdserver

import (
	"io"
	"testing"
	"time"

	"dedupvol/internal/nbd"
)

func TestSilentConnectionsLockNobodyOut(t *testing.T) {
	const limit = 8
	f := serve(t, newMemory(4096), Options{MaxConnections: limit})
	address := f.listen("tcp", "127.0.0.1:0", nil).String()
	working, negotiating := dial(t, "tcp", address).greet(3).enter(false), f.dial().greet(3)
	working.store(0, []byte("before"))
	for range 3 * limit {
		dial(t, "tcp", address).take(18) // the greeting
	}
	f.connect(false).store(0, []byte("local"))
	dial(t, "tcp", address).greet(3).enter(false).store(0, []byte("remote"))
	negotiating.enter(false).store(0, []byte("slow"))
	working.store(0, []byte("after"))
	equal(t, "connections", f.Stats().Connections, limit)
}

func TestAFullListenerLeavesRoomOnTheOthers(t *testing.T) {
	f := serve(t, newMemory(4096), Options{MaxListenerConnections: 2})
	address := f.listen("tcp", "127.0.0.1:0", nil).String()
	for range 2 {
		dial(t, "tcp", address).greet(3).enter(false).store(0, []byte("remote"))
	}
	dial(t, "tcp", address).expectClosed()
	f.connect(false).store(0, []byte("local"))
}

func TestNegotiationGoesOnWhileItMakesProgress(t *testing.T) {
	t.Parallel()
	const timeout = 600 * time.Millisecond
	f := serve(t, newMemory(4096), Options{HandshakeTimeout: timeout})
	lister := f.dial().greet(3)
	// Options that come before the TLS that is demanded are no progress.
	outsider := dial(t, "tcp", newAuthority(t).listen(f, true)).greet(3)
	for range 15 {
		lister.expect(nbd.OptionInfo, infoData(""), nbd.ReplyAck)
		_, _ = outsider.Write(encodeOption(nbd.OptionList, nil)) // fails once it is dropped
		time.Sleep(timeout / 10)
	}
	equal(t, "dropped", f.Stats().Dropped, 1)
	lister.expect(nbd.OptionInfo, infoData(""), nbd.ReplyAck)
	_, err := io.ReadAll(lister)
	must(t, err)
	equal(t, "dropped once both are silent", f.Stats().Dropped, 2)
}
