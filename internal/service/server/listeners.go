package server

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/nbd"
	"dedupvol/internal/service/pooldir"
	"dedupvol/nbdserver"
)

const (
	metricsPort = "9809"

	// maxMetricsConnections keeps the metrics port from using up the file descriptors
	// that NBD clients and commands need.
	maxMetricsConnections = 256
)

// listeners are the sockets that the server accepts on. Those not asked for stay nil.
type listeners struct {
	barrier                       string // a directory that keeps out those whom the socket admits
	socketPath                    string
	tcpAddress, metricsAddress    *net.TCPAddr
	socketTLS, tcpTLS             *tls.Config
	socket, control, tcp, metrics net.Listener
}

// planListeners makes every refusal that needs no change to be found.
func planListeners(c Config) (*listeners, error) {
	l := &listeners{socketPath: c.Socket}
	if err := hostpath.CheckSocket(c.Socket); err != nil {
		return nil, err
	}
	for _, own := range c.Dir.OwnFiles() {
		if hostpath.SameFile(own, c.Socket) {
			return nil, fmt.Errorf("%s is kept for the pool directory's own use: choose another path with --socket", own)
		}
	}
	var err error
	if c.TLSDir != "" {
		if l.socketTLS, err = nbdserver.LoadTLS(c.TLSDir, c.VerifyPeer); err != nil {
			return nil, err
		}
	}
	if c.Listen != "" {
		if l.tcpAddress, err = resolve(c.Listen, nbd.Port); err != nil {
			return nil, fmt.Errorf("--listen: %w", err)
		}
		l.socketTLS, l.tcpTLS = nil, l.socketTLS
		switch {
		case l.tcpAddress.IP.IsLoopback() || c.Insecure || c.VerifyPeer && l.tcpTLS != nil:
		case l.tcpTLS != nil:
			c.Logger.Warn("TLS encrypts the traffic, but anyone on the network can read and write every volume: "+
				"add --tls-verify-peer, or accept that with --insecure", "listen", c.Listen)
		default:
			return nil, fmt.Errorf("--listen %s reaches beyond loopback without TLS, so anyone on the network could read and write every volume: "+
				"add --tls-certificates DIR with --tls-verify-peer, listen on 127.0.0.1, or accept that with --insecure", c.Listen)
		}
	}
	if c.Metrics != "" {
		if l.metricsAddress, err = resolve(c.Metrics, metricsPort); err != nil {
			return nil, fmt.Errorf("--metrics: %w", err)
		}
	}
	return l, nil
}

// resolve reads HOST:PORT, HOST, or a PORT on loopback. A name is looked up once,
// so the address that is checked is the one that is bound.
func resolve(address, defaultPort string) (*net.TCPAddr, error) {
	if strings.Trim(address, "0123456789") == "" {
		address = "127.0.0.1:" + address
	} else if _, _, err := net.SplitHostPort(address); err != nil {
		address = net.JoinHostPort(strings.Trim(address, "[]"), defaultPort)
	}
	resolved, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w: write HOST:PORT, such as 127.0.0.1:%s", err, defaultPort)
	}
	return resolved, nil
}

func (l *listeners) open(lock *pooldir.Lock, access pooldir.SocketAccess) (err error) {
	if l.tcp, err = listenTCP(l.tcpAddress, "--listen"); err != nil {
		return err
	}
	if l.metrics, err = listenTCP(l.metricsAddress, "--metrics"); err != nil {
		return err
	}
	if l.metrics != nil {
		l.metrics = &boundedListener{Listener: l.metrics}
	}
	if l.control, err = lock.ListenControl(); err != nil {
		return err
	}
	if l.socket, err = hostpath.Listen(l.socketPath); err != nil {
		return err
	}
	l.barrier, err = lock.Share(l.socketPath, access)
	return err
}

func listenTCP(address *net.TCPAddr, flag string) (net.Listener, error) {
	if address == nil {
		return nil, nil
	}
	listener, err := net.Listen("tcp", address.String())
	if err != nil {
		return nil, fmt.Errorf("%w: choose another address with %s", err, flag)
	}
	return listener, nil
}

func (l *listeners) close() {
	for _, listener := range []net.Listener{l.socket, l.control, l.tcp, l.metrics} {
		if listener != nil {
			listener.Close()
		}
	}
}

func (l *listeners) addresses(c Config) Addresses {
	a := Addresses{Socket: c.Socket, URI: hostpath.SocketURI(c.Socket, "", l.socketTLS != nil)}
	if l.socketTLS != nil {
		a.URI += "&tls-certificates=" + hostpath.Escape(c.TLSDir)
	}
	if l.tcp != nil {
		a.Port = l.tcp.Addr().(*net.TCPAddr).Port
		uri := url.URL{Scheme: "nbd", Host: reachable(l.tcp), Path: "/"}
		if l.tcpTLS != nil {
			uri.Scheme = "nbds"
		}
		a.TCPURI = uri.String()
	}
	if l.metrics != nil {
		a.MetricsURL = "http://" + reachable(l.metrics) + "/metrics"
	}
	return a
}

// reachable returns an address at which this host finds the listener.
func reachable(listener net.Listener) string {
	address := listener.Addr().(*net.TCPAddr)
	if address.IP.IsUnspecified() {
		return "localhost:" + strconv.Itoa(address.Port)
	}
	return address.String()
}

// boundedListener keeps only its latest connections open. Making a new one wait instead
// would let idle connections keep a scrape out. One goroutine may call Accept.
type boundedListener struct {
	net.Listener
	latest [maxMetricsConnections]net.Conn
	oldest int // an index of latest
}

func (b *boundedListener) Accept() (net.Conn, error) {
	conn, err := b.Listener.Accept()
	if err != nil {
		return nil, err
	}
	if old := b.latest[b.oldest]; old != nil {
		_ = old.Close() // it is usually closed already
	}
	b.latest[b.oldest], b.oldest = conn, (b.oldest+1)%len(b.latest)
	return conn, nil
}
