package main

import (
	"fmt"
	"io"
	"net"
	"testing"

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
