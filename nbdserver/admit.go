package nbdserver

import (
	"cmp"
	"errors"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strconv"
)

// A wide send buffer lets large replies flow while the client is busy. It is
// kernel memory that a client can pin, so only the first connections get one.
// TCP sizes its buffers by itself.
const (
	wideSendBytes       = 2 << 20
	wideSendConnections = 16
)

var errDisplaced = errors.New("the server is full, and this client's host or user has the most connections that have not chosen an export")

// arrival says where a connection came from, and when.
type arrival struct {
	listener *net.Listener
	source   string // the user on a Unix socket, or the host over TCP
	order    uint64
}

func sourceOf(c *connection) string {
	if _, uid, local := (Peer{conn: c}).Process(); local {
		return "user " + strconv.Itoa(uid)
	}
	address, isTCP := c.socket.RemoteAddr().(*net.TCPAddr)
	switch {
	case !isTCP:
		return ""
	case address.IP.To4() == nil: // one IPv6 host can use every address of its network
		return address.IP.Mask(net.CIDRMask(64, 128)).String()
	}
	return address.IP.String()
}

// admit registers a connection, or closes it and returns nil. A full server makes
// room if it can, so that peers who connect and say nothing cannot keep others out.
func (s *Server) admit(conn net.Conn, listener *net.Listener) *connection {
	c := newConnection(s, conn)
	c.arrival = arrival{listener: listener, source: sourceOf(c)}
	for {
		admitted, displaced := s.register(c)
		if admitted {
			return c
		}
		if displaced == nil {
			break
		}
		displaced.drop(errDisplaced)
		<-displaced.done
	}
	if !s.isStopping() {
		s.refused.Add(1)
		s.warn("refused an NBD client: too many connections", slog.Int("limit", min(s.options.MaxConnections, s.options.MaxListenerConnections)))
	}
	_ = conn.Close()
	return nil
}

// register adds c if there is room. Otherwise it names the connection, if any, that
// must give way.
func (s *Server) register(c *connection) (admitted bool, displaced *connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := slices.Collect(maps.Keys(s.connections))
	neighbours := slices.DeleteFunc(slices.Clone(all), func(other *connection) bool { return other.arrival.listener != c.arrival.listener })
	switch {
	case s.stopping:
		return false, nil
	case len(neighbours) >= s.options.MaxListenerConnections:
		return false, firstToGiveWay(neighbours)
	case len(all) >= s.options.MaxConnections:
		return false, firstToGiveWay(all)
	}
	if local, ok := c.socket.Conn.(*net.UnixConn); ok && len(all) < wideSendConnections {
		_ = local.SetWriteBuffer(wideSendBytes) // only speed depends on it
	}
	s.connections[c] = struct{}{}
	c.arrival.order = s.accepted.Add(1)
	return true, nil
}

// firstToGiveWay finds the source with the most connections that are still negotiating,
// and returns the oldest of those. A source with only one keeps it.
func firstToGiveWay(connections []*connection) *connection {
	bySource := map[string][]*connection{}
	var most []*connection
	for _, c := range connections {
		if source := c.arrival.source; !c.negotiated.Load() {
			if bySource[source] = append(bySource[source], c); len(bySource[source]) > len(most) {
				most = bySource[source]
			}
		}
	}
	if len(most) < 2 {
		return nil
	}
	return slices.MinFunc(most, func(a, b *connection) int { return cmp.Compare(a.arrival.order, b.arrival.order) })
}
