package server

import (
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/procfs"

	"dedupvol/nbdserver"
)

// socketOwners finds the processes behind TCP connections from this host. That takes a
// scan of every open file, so each connection is looked up once, however many exports it
// asks about, and connections that arrive together share a scan.
type socketOwners struct {
	byPeer sync.Map // of nbdserver.Peer to owner, while the connection lasts

	mu      sync.Mutex
	scanned time.Time
	byRoute map[string]owner
}

type owner struct{ pid, uid int }

// find returns the zero owner if the server may not look at the process.
func (o *socketOwners) find(peer nbdserver.Peer, from, to *net.TCPAddr) owner {
	if known, found := o.byPeer.Load(peer); found {
		return known.(owner)
	}
	arrived := time.Now()
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.scanned.Before(arrived) {
		o.scanned = time.Now()
		o.byRoute = scanSockets()
	}
	found := o.byRoute[route(from.IP, uint64(from.Port), to.IP, uint64(to.Port))]
	o.byPeer.Store(peer, found)
	go func() {
		<-peer.Done()
		o.byPeer.Delete(peer)
	}()
	return found
}

func route(from net.IP, fromPort uint64, to net.IP, toPort uint64) string {
	return fmt.Sprintln(from, fromPort, to, toPort)
}

// scanSockets leaves out whatever it cannot read.
func scanSockets() map[string]owner {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return nil
	}
	holders := map[string]int{}
	processes, _ := proc.AllProcs()
	for _, process := range processes {
		files, _ := process.FileDescriptorTargets()
		for _, file := range files {
			holders[file] = process.PID
		}
	}
	four, _ := proc.NetTCP() //nolint:staticcheck // its successor needs a kernel module that may be absent
	six, _ := proc.NetTCP6() //nolint:staticcheck // likewise
	owners := map[string]owner{}
	for _, s := range slices.Concat(four, six) {
		if pid := holders[fmt.Sprintf("socket:[%d]", s.Inode)]; pid != 0 {
			owners[route(s.LocalAddr, s.LocalPort, s.RemAddr, s.RemPort)] = owner{pid, int(s.UID)}
		}
	}
	return owners
}
