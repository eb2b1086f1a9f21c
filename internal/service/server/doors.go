package server

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"dedupvol/internal/service/pooldir"
	"dedupvol/nbdserver"
)

const (
	nbdPort     = "10809"
	metricsPort = "9809"
)

// doors are the server's listeners. Those not asked for stay nil.
type doors struct {
	socketPath                    string
	tcpAddress, metricsAddress    *net.TCPAddr
	socketTLS, tcpTLS             *tls.Config
	socket, control, tcp, metrics net.Listener
}

// planDoors makes every refusal that needs no change to be found.
func planDoors(c Config) (*doors, error) {
	d := &doors{socketPath: c.Socket}
	if err := pooldir.CheckSocketPath(c.Socket); err != nil {
		return nil, err
	}
	for _, own := range c.Dir.OwnFiles() {
		if pooldir.SameFile(own, c.Socket) {
			return nil, fmt.Errorf("%s is kept for the pool directory's own use: choose another path with --socket", own)
		}
	}
	var err error
	if c.TLSDir != "" {
		if d.socketTLS, err = nbdserver.LoadTLS(c.TLSDir, c.VerifyPeer); err != nil {
			return nil, err
		}
	}
	if c.Listen != "" {
		if d.tcpAddress, err = resolve(c.Listen, nbdPort); err != nil {
			return nil, fmt.Errorf("--listen: %w", err)
		}
		d.socketTLS, d.tcpTLS = nil, d.socketTLS
		if !d.tcpAddress.IP.IsLoopback() && d.tcpTLS == nil && !c.Insecure {
			return nil, fmt.Errorf("--listen %s reaches beyond loopback without TLS, so anyone on the network could read and write every volume: "+
				"add --tls-certificates DIR, listen on 127.0.0.1, or accept that with --insecure", c.Listen)
		}
	}
	if c.Metrics != "" {
		if d.metricsAddress, err = resolve(c.Metrics, metricsPort); err != nil {
			return nil, fmt.Errorf("--metrics: %w", err)
		}
	}
	return d, nil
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

func (d *doors) open(lock *pooldir.Lock) (err error) {
	if d.tcp, err = listenTCP(d.tcpAddress, "--listen"); err != nil {
		return err
	}
	if d.metrics, err = listenTCP(d.metricsAddress, "--metrics"); err != nil {
		return err
	}
	if d.control, err = lock.ListenControl(); err != nil {
		return err
	}
	d.socket, err = pooldir.Listen(d.socketPath)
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

func (d *doors) close() {
	for _, listener := range []net.Listener{d.socket, d.control, d.tcp, d.metrics} {
		if listener != nil {
			listener.Close()
		}
	}
}

func (d *doors) addresses(c Config) Addresses {
	a := Addresses{Socket: c.Socket, URI: pooldir.SocketURI(c.Socket, "", d.socketTLS != nil)}
	if d.socketTLS != nil {
		a.URI += "&tls-certificates=" + pooldir.EscapePath(c.TLSDir)
	}
	if d.tcp != nil {
		a.Port = d.tcp.Addr().(*net.TCPAddr).Port
		uri := url.URL{Scheme: "nbd", Host: reachable(d.tcp), Path: "/"}
		if d.tcpTLS != nil {
			uri.Scheme = "nbds"
		}
		a.TCPURI = uri.String()
	}
	if d.metrics != nil {
		a.MetricsURL = "http://" + reachable(d.metrics) + "/metrics"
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
