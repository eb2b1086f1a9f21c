package main

import (
	"fmt"
	"io"
	"net"
	"net/url"
	"testing"
	"time"

	"dedupvol/nbdserver"
)

func TestSilentTCPConnectionsLeaveTheUnixSocketAlone(t *testing.T) {
	r := newPool(t)
	r.put("v", noise(1, kib))
	server := r.serve("--listen", "127.0.0.1:0")
	for range nbdserver.DefaultMaxConnections + 10 {
		conn, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", server.Port))
		must(t, err)
		defer conn.Close()
		_, err = io.ReadFull(conn, make([]byte, 18)) // the greeting
		must(t, err)
	}
	for _, uri := range []string{r.uri("v"), server.TCPURI + "v"} {
		r.contains(r.tool("nbdinfo", "--size", uri), "1024")
	}
}

func TestIdleConnectionsDoNotKeepAScrapeOut(t *testing.T) {
	address, err := url.Parse(newPool(t).serve("--metrics", "127.0.0.1:0").MetricsURL)
	must(t, err)
	var conns []net.Conn
	for range 300 {
		conn, err := net.Dial("tcp", address.Host)
		must(t, err)
		defer conn.Close()
		conns = append(conns, conn)
		must(t, conn.SetDeadline(time.Now().Add(30*time.Second))) // less than the server lets one idle
		_, err = io.WriteString(conn, "GET /missing HTTP/1.1\r\nHost: localhost\r\n\r\n")
		must(t, err)
		_, err = conn.Read(make([]byte, 1))
		must(t, err)
	}
	if _, err := io.ReadAll(conns[0]); err != nil {
		t.Errorf("the oldest connection was not closed: %v", err)
	}
}
