package integration

import (
	"bytes"
	"testing"
	"time"
)

func TestIdleSingleHostPoolLeavesItsDevicesAlone(t *testing.T) {
	t.Parallel()
	g := newTwoGateways(t)
	p, data := poolOn(g.second), randomBytes(1, mib)
	p.load("disk", data)
	wantWords(t, p.run("pool", "set", "--multihost=false", "--json"), `"multihost": false`)
	p.restart()
	wantWords(t, p.run("status"), "multihost")

	// The marks were renewed every 2 s, and a lease lasts 10 s.
	const quiet = 12 * time.Second
	var log []byte
	began, lastRequest := time.Now(), time.Now()
	for ; time.Since(lastRequest) < quiet; time.Sleep(time.Second) {
		p.run("status")
		if now := readFile(t, g.logFile); !bytes.Equal(now, log) {
			if time.Since(began) > time.Minute {
				t.Fatalf("an idle pool still sends:\n%s", now[len(log):])
			}
			log, lastRequest = now, time.Now()
		}
	}

	for _, route := range []string{g.first.uri(), g.image} {
		poolDirectory(t).launch("pool", "import", route).fails(p.ownerWords()...)
	}
	poolDirectory(t).launch("pool", "import", g.second.uri()).fails("in use")
	p.wantContent("disk", data)
	must(t, p.dial("disk").writeFUA(0, randomBytes(2, blockBytes)))
	wantWords(t, p.run("pool", "set", "--multihost", "--json"), `"multihost": true`)
}
