package replica_test

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

// recordings returns what the side that begins sends in some real runs.
func recordings(t *testing.T) (all [][]byte) {
	a := newSite(t)
	a.must(a.CreateVolume("v", volumeBytes))
	d, err := a.OpenDisk("v")
	a.must(err)
	for i := range 5 { // these compress well, so most bytes of a recording are the protocol's own
		a.must(pooltest.ErrorOf(d.WriteAt([]byte{byte(i % 3)}, int64(i*i)*pool.BlockSize)))
		a.must(pooltest.ErrorOf(a.CreateSnapshot("v", fmt.Sprint(i))))
	}
	a.must(cmp.Or(d.Close(), a.Clone("v", "2", "w"), pooltest.ErrorOf(a.CreateSnapshot("w", "1"))))
	for _, r := range []request{{Prune: true, Verify: true}, {DryRun: true}, {Pull: true, Verify: true}} {
		b := newSite(t)
		b.commit("a-own@1", 0, 1, 1)
		_, sent, err := a.try(b, r, limits{Prefix: "a-"}, math.MaxInt)
		a.must(err)
		all = append(all, sent)
	}
	return all
}

// serveAll answers some streams. Whatever they hold, the pool stays sound, and nothing
// outside the prefix is changed or sent.
func serveAll(t *testing.T, streams ...[]byte) {
	b := newSite(t)
	b.commit("a-own@1", 0, 1, 1)
	b.commit("secret@1", 0, 1, 2)
	before := b.snapshots()["secret@1"]
	for _, stream := range streams {
		var answer bytes.Buffer
		ctx, cancel := context.WithTimeout(t.Context(), time.Second/10) // it may ask for a low rate
		_ = b.ServeRemote(ctx, duplex{bytes.NewReader(stream), &answer}, limits{Prefix: "a-"}, nil)
		if cancel(); bytes.Contains(answer.Bytes(), pooltest.Content(2)) {
			t.Fatalf("%q obtained a block from outside the prefix", stream)
		}
		for _, v := range b.Volumes() {
			if v.Clients > 0 || v.Name != "secret" && !strings.HasPrefix(v.Name, "a-") {
				t.Fatalf("%q left %+v", stream, v)
			} else if v.Replica && b.DeleteVolume(v.Name, true) != nil { // a hold has arrived
				b.must(b.RenameVolume(v.Name, fmt.Sprint("a-", rand.Uint64())))
			}
		}
	}
	if infos, err := b.Snapshots("secret"); err != nil || len(infos) != 1 || !bytes.HasPrefix(b.read("secret@1"), pooltest.Content(2)) {
		t.Fatalf("the snapshot %s became %+v (%v)", before, infos, err)
	}
}

func TestDamagedStreamsDoNoHarm(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, sent := range recordings(t) {
		streams := make([][]byte, len(sent))
		for at := range sent {
			streams[at] = bytes.Clone(sent)
			streams[at][at] ^= 1 << random.IntN(8)
		}
		for some := range slices.Chunk(streams, 50) {
			serveAll(t, some...)
		}
	}
}

// FuzzServe overwrites a part of a real stream, since identities and fingerprints cannot be guessed.
func FuzzServe(f *testing.F) {
	f.Add(uint8(0), uint16(0), uint16(0), []byte{})
	f.Add(uint8(2), uint16(40), uint16(2), []byte{0xff, 0xff, 0xff, 0xff, 0x7f})
	var all [][]byte
	f.Fuzz(func(t *testing.T, which uint8, at, removed uint16, inserted []byte) {
		if all == nil {
			all = recordings(t)
		}
		sent := all[int(which)%len(all)]
		from := int(at) % len(sent)
		serveAll(t, slices.Concat(sent[:from], inserted, sent[min(len(sent), from+int(removed)):]))
	})
}
