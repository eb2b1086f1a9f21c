package replica_test

import (
	"bytes"
	"cmp"
	"testing"

	"dedupvol/internal/pool"
)

func (s *site) expectHeld(blocks int64) {
	s.Helper()
	s.must(s.RefreshTotals(s.Context()))
	var held int64
	for _, v := range s.Volumes() {
		if v.Replica {
			held += v.ChargedBytes
		}
	}
	if held > blocks*pool.BlockSize {
		s.Fatalf("the replicas are charged %d blocks; want at most %d", held/pool.BlockSize, blocks)
	}
}

func TestAQuotaBoundsAllOfAPrefix(t *testing.T) {
	a, b, within := newSite(t), newSite(t), limits{Prefix: "a-", QuotaBytes: 250 * pool.BlockSize}
	b.commit("other@1", 0, 300, 1)
	a.commit("u@1", 0, 100, 1)
	a.commit("v@1", 0, 100, 1) // duplicates count too
	a.run(b, request{}, within, nil)
	a.commit("u@2", 0, 51, 1000)
	a.run(b, request{}, within, map[string]string{"u": "quota of 1000 KiB"})
	b.expectNames("a-u@1", "a-v@1", "other@1")
	b.expectHeld(250)
	b.must(b.DeleteVolume("a-v", true))
	a.run(b, request{Volumes: []string{"u"}}, within, nil)
	b.expectNames("a-u@1", "a-u@2", "other@1")
}

func TestAPrefixCannotShedItsChargeByCloning(t *testing.T) {
	a, b, within := newSite(t), newSite(t), limits{Prefix: "a-", QuotaBytes: 250 * pool.BlockSize}
	a.commit("gold@1", 0, 200, 1)
	a.must(a.Clone("gold", "1", "v"))
	a.commit("v@1", 200, 1, 1000)
	a.run(b, request{}, within, nil)
	a.must(a.DeleteVolume("gold", true))
	b.must(b.DeleteVolume("a-gold", true))
	b.expectHeld(1)
	a.commit("v@2", 201, 49, 2000)
	a.run(b, request{}, within, nil)
	a.commit("v@3", 0, 1, 3000)
	a.run(b, request{}, within, map[string]string{"v": "quota"})
}

func TestAReplicaKeepsToItsOwnQuota(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 100, 1)
	a.mirror(b)
	b.must(b.SetServing("v", func(s *pool.Serving) { s.QuotaBytes = 120 * pool.BlockSize }))
	a.commit("v@2", 0, 21, 1000)
	a.run(b, request{}, limits{}, map[string]string{"v": "has reached its quota"})
	b.expectHeld(120)
}

func TestASnapshotThatDoesNotFitLeavesItsRoomToTheOthers(t *testing.T) {
	a, b, within := newSite(t), newSite(t), limits{Prefix: "a-", QuotaBytes: 600 * pool.BlockSize}
	a.commit("large@1", 0, 10, 1)
	a.commit("large@2", 5, 1000, 1000)
	a.commit("small@1", 0, 300, 3000)
	a.run(b, request{}, within, map[string]string{"large": "quota"})
	b.expectNames("a-large@1", "a-small@1")
	b.expectHeld(310)

	// The next snapshot differs from the first in no block, and must not show what was given back.
	a.must(cmp.Or(a.Rollback("large", "1"), a.DeleteSnapshot("large", "2")))
	a.commit("large@3", 0, 0, 0)
	a.run(b, request{}, within, nil)
	if !bytes.Equal(b.read("a-large@3"), a.read("large@3")) {
		t.Error("the two sides differ")
	}
}
