package device

import "sync/atomic"

const gateShut = 1 << 62

// gate keeps a descriptor's number from being reused under a running call,
// without making calls wait for each other.
type gate struct {
	state atomic.Int64 // the number of calls inside, plus gateShut
	empty chan struct{}
}

// enter reports whether the gate is open. If so, the caller must leave.
func (g *gate) enter() bool {
	if g.state.Add(1)&gateShut != 0 {
		g.leave()
		return false
	}
	return true
}

func (g *gate) leave() {
	if g.state.Add(-1) == gateShut {
		select {
		case g.empty <- struct{}{}:
		default:
		}
	}
}

// shut waits for the calls inside, and reports whether the gate was open.
func (g *gate) shut() bool {
	before := g.state.Or(gateShut)
	if before&gateShut != 0 {
		return false
	}
	if before > 0 {
		<-g.empty
	}
	return true
}
