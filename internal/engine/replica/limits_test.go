package replica_test

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/zeebo/blake3"

	"dedupvol/internal/engine/replica"
	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

func TestLimitsRefuseRequests(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 1, 1)
	b.commit("secret@1", 0, 1, 2)
	for _, c := range []struct {
		request request
		limits  limits
		want    string
	}{
		{request{}, limits{ReadOnly: true}, "read-only"},
		{request{Pull: true, Snapshot: true}, limits{ReadOnly: true}, "read-only"},
		{request{Pull: true}, limits{AppendOnly: true}, "append-only"},
		{request{Prune: true}, limits{AppendOnly: true}, "append-only"},
		{request{Pull: true, Volumes: []string{"secret"}}, limits{Prefix: "a-"}, `"a-secret"`},
		{request{Pull: true, Volumes: []string{"a-secrit"}}, limits{Prefix: "a-"}, `"a-secrit"`},
		{request{Prefix: "a/"}, limits{}, "prefix"},
	} {
		if _, _, err := a.try(b, c.request, c.limits, math.MaxInt); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), `"secret"`) {
			t.Errorf("%+v within %+v: %v; want %s", c.request, c.limits, err, c.want)
		}
	}
	if _, _, err := a.try(a, request{}, limits{}, math.MaxInt); err == nil || !strings.Contains(err.Error(), "same pool") {
		t.Errorf("to itself: %v", err)
	}
	a.expectNames("v@1")
	b.expectNames("secret@1")
}

func TestAnAppendOnlySenderChangesNothing(t *testing.T) {
	a, b, held := newSite(t), newSite(t), limits{Prefix: "a-", AppendOnly: true}
	a.commit("v@1", 0, 5, 1)
	a.commit("w@1", 0, 5, 10)
	a.must(a.HoldSnapshot("v", "1", true))
	a.run(b, request{}, held, nil)
	before := b.snapshots()
	a.must(cmp.Or(a.HoldSnapshot("v", "1", false), a.DeleteSnapshot("v", "1"), a.DeleteVolume("w", true), a.RenameVolume("v", "u")))
	a.commit("u@1", 0, 5, 20)
	a.commit("w@1", 0, 5, 30)
	a.run(b, request{}, held, nil)
	after := b.snapshots()
	for name, was := range before {
		if after[name] != was || len(after) != 4 {
			t.Errorf("%s was %s, and now there are %v", name, was, after)
		}
	}
}

func TestAPrefixHidesTheBlocksOfOthers(t *testing.T) {
	a, b, own := newSite(t), newSite(t), limits{Prefix: "a-"}
	b.commit("secret@1", 0, 100, 1)
	a.commit("v@1", 0, 100, 1)
	if dry := a.run(b, request{DryRun: true}, own, nil); dry.PendingBytes < 100*pool.BlockSize {
		t.Errorf("a dry run shows that the blocks are there: %+v", dry)
	}
	a.expectBlocks(a.run(b, request{}, own, nil), 100)
	a.commit("w@1", 5, 100, 1)
	a.expectBlocks(a.run(b, request{}, own, nil), 0)
	b.expectNames("a-v@1", "a-w@1", "secret@1")
	restored := newSite(t)
	restored.run(b, request{Pull: true}, own, nil)
	restored.expectLike(a)
}

// A sender that knows another's identities must not reach that one's replicas by them.
func TestAPrefixHidesTheReplicasOfOthers(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 100, 1)
	a.run(b, request{}, limits{Prefix: "a-"}, nil)
	a.commit("v@2", 0, 1, 1000)
	a.must(a.DeleteSnapshot("v", "1"))
	a.expectBlocks(a.run(b, request{Prune: true}, limits{Prefix: "b-"}, nil), 100)
	b.expectNames("a-v@1", "b-v@2")
}

func TestVerifyFindsAFalseSnapshot(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 1, 1)
	a.commit("v@2", 1, 1, 2)
	_, sent, err := a.try(newSite(t), request{}, limits{}, math.MaxInt)
	a.must(err)
	// The second block is replaced, with its fingerprint, so that the receiver has no cause to object.
	right, wrong := pooltest.Content(2), pooltest.Content(3)
	rightHash, wrongHash := blake3.Sum256(right), blake3.Sum256(wrong)
	forged := bytes.Replace(sent, right, wrong, 1)
	if err := b.ServeRemote(t.Context(), duplex{bytes.NewReader(forged), io.Discard}, limits{}, nil); !errors.Is(err, replica.ErrProtocol) {
		t.Fatalf("a block with a wrong fingerprint: %v", err)
	}
	b = newSite(t)
	b.must(b.ServeRemote(t.Context(), duplex{bytes.NewReader(bytes.Replace(forged, rightHash[:], wrongHash[:], 1)), io.Discard}, limits{}, nil))
	if v := a.run(b, request{Verify: true}, limits{}, nil).Volumes; !slices.Equal(v[0].Differing, []string{"2"}) {
		t.Errorf("%+v", v)
	}
}

func TestAPullOfOnePrefixLeavesTheReplicasOfAnother(t *testing.T) {
	a, b, pull := newSite(t), newSite(t), request{Pull: true, Prune: true}
	b.commit("x-db@x", 0, 1, 1)
	b.commit("x-v@x", 0, 1, 2)
	b.commit("y-db@y", 0, 1, 3)
	b.commit("y-w@y", 0, 1, 4)
	a.run(b, pull, limits{Prefix: "x-"}, nil)
	a.run(b, pull, limits{Prefix: "y-"}, map[string]string{"db": "another volume called db"})
	a.expectNames("db@x", "v@x", "w@y")
	b.must(b.DeleteVolume("x-v", true))
	a.run(b, pull, limits{Prefix: "x-"}, nil)
	a.expectNames("db@x", "w@y")
}

func TestAnAppendOnlySenderIsToldOfAHoldThatStays(t *testing.T) {
	a, b, held := newSite(t), newSite(t), limits{AppendOnly: true}
	a.commit("v@1", 0, 1, 1)
	a.must(a.HoldSnapshot("v", "1", true))
	a.run(b, request{}, held, nil)
	a.must(a.HoldSnapshot("v", "1", false))
	if note := a.run(b, request{}, held, nil).Volumes[0].Note; !strings.Contains(note, "snapshot release v@1") {
		t.Errorf("the note is %q", note)
	}
	b.must(b.HoldSnapshot("v", "1", false))
	if note := a.run(b, request{}, held, nil).Volumes[0].Note; note != "" {
		t.Errorf("after the release, the note is %q", note)
	}
	b.expectLike(a)
}
