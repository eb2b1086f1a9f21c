package integration

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

type nbdCommand uint32

const (
	nbdWrite nbdCommand = 1
	nbdTrim  nbdCommand = 4

	nbdRequestMagic = "\x25\x60\x95\x13"
)

// A delayer holds up one connection to a store, from a chosen request on. Other
// connections pass.
type delayer interface {
	address() string
	// catch chooses the next request of a kind.
	catch(nbdCommand)
	caught() bool
	// release lets the request go on. The result reports whether it is no longer on its way.
	release() (gone func() bool)
}

// A firewall drops a connection's packets, so the sender's kernel keeps the request
// and transmits it again. It needs a network namespace of the test's own.
type firewall struct {
	t    *testing.T
	port int
}

func newFirewall(t *testing.T, port int) delayer { return firewall{t, port} }

func (f firewall) address() string { return fmt.Sprint("127.0.0.1:", f.port) }

func (f firewall) nft(script string) string {
	f.t.Helper()
	return run(f.t, "nft", strings.NewReplacer("TABLE", fmt.Sprint("ip store", f.port), "PORT", fmt.Sprint(f.port)).Replace(script))
}

func (f firewall) catch(kind nbdCommand) {
	f.nft(fmt.Sprintf(`table TABLE {
		set cut { type inet_service; flags dynamic; size 1; }
		chain input {
			type filter hook input priority 0;
			tcp dport PORT @ih,0,32 0x%x @ih,48,16 %d add @cut { tcp sport }
			tcp dport PORT tcp sport @cut drop
		}
	}`, nbdRequestMagic, kind))
}

func (f firewall) caught() bool { return strings.Contains(f.nft("list set TABLE cut"), "elements") }

func (f firewall) release() func() bool {
	f.nft("delete table TABLE")
	return func() bool {
		for socket := range strings.Lines(run(f.t, "ss", "--no-header", "--tcp", "--numeric", "dst", f.address())) {
			if sendQueue := strings.Fields(socket)[2]; sendQueue != "0" {
				return false
			}
		}
		return true
	}
}

// proxyDelay is how long a proxy keeps a request after its client has gone.
const proxyDelay = 20 * time.Second

// A proxy takes a request off the sender's hands, so that no abort can recall it.
type proxy struct {
	listener           net.Listener
	wanted             atomic.Uint32 // an nbdCommand, or 0
	holding, delivered atomic.Bool
}

func newProxy(t *testing.T, port int) delayer {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	p := &proxy{listener: listener}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go p.relay(client, port)
		}
	}()
	return p
}

func (p *proxy) relay(client net.Conn, port int) {
	defer client.Close()
	server, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", port))
	if err != nil {
		return
	}
	defer server.Close()
	go func() {
		_, _ = io.Copy(client, server)
		client.Close()
	}()
	for buffer := make([]byte, mib); err == nil; {
		var n int
		n, err = client.Read(buffer)
		chunk, kind := buffer[:n], p.wanted.Load()
		if kind != 0 && bytes.HasPrefix(chunk, append([]byte(nbdRequestMagic), 0, 0, 0, byte(kind))) && p.holding.CompareAndSwap(false, true) {
			rest, _ := io.ReadAll(client) // it ends with a reset
			time.Sleep(proxyDelay)
			_, _ = server.Write(slices.Concat(chunk, rest))
			time.Sleep(time.Second) // for the store to carry it out
			p.delivered.Store(true)
			return
		}
		_, _ = server.Write(chunk) // a failure ends the copy above
	}
}

func (p *proxy) address() string       { return p.listener.Addr().String() }
func (p *proxy) catch(kind nbdCommand) { p.wanted.Store(uint32(kind)) }
func (p *proxy) caught() bool          { return p.holding.Load() }
func (p *proxy) release() func() bool  { return p.delivered.Load }
