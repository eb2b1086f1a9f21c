package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
)

func TestSendRefusesEveryOtherSnapshot(t *testing.T) {
	h := newHistory(t)
	// Each differs from the next in one block, and there are enough to share witnesses.
	names := []string{"s1"}
	for i := range 60 {
		names = append(names, fmt.Sprint("t", i))
		h.snapshot(names[i+1], (i*701+777)%2048)
	}
	const base, next = "t50", "t51"
	for _, name := range names {
		h.forgetSends()
		h.plant(h.content[name])
		if name == base || name == next {
			h.sends(base, next)
		} else {
			h.refuses(base, next)
		}
		h.readLittle()
	}
}

func TestSendRefusesWhatIsNoSnapshotOfTheVolume(t *testing.T) {
	h := newHistory(t)
	h.snapshot("s2", 40)
	h.change("v", h.now, 1111)
	twin := bytes.Clone(h.content["s1"])
	h.ok("snapshot", "clone", "v@s1", "twin")
	h.change("twin", twin, 1313)
	for name, content := range map[string][]byte{
		"the volume itself": h.now, "a clone": twin, "nothing": make([]byte, sendBytes), "something foreign": noise(99, sendBytes),
		"all but the last block": slices.Concat(h.content["s1"][:6*mib-4*kib], make([]byte, 2*mib+4*kib)),
		"junk in the hole":       slices.Concat(h.content["s1"][:6*mib], noise(98, 2*mib)),
	} {
		t.Log(name)
		h.forgetSends()
		h.plant(content)
		h.refuses("s1", "s2")
		h.readLittle()
	}
}

func TestSendAfterASkippedSnapshot(t *testing.T) {
	h := newHistory(t)
	h.sends("", "s1")
	h.snapshot("s2", 777)
	h.snapshot("s3", 1200)
	h.refuses("s2", "s3")
	h.readLittle()
	h.sends("s1", "s3")
	h.readLittle()
	h.sends("s1", "s3")
	h.readLittle()
}

func TestSendAfterASkippedSnapshotWasDeleted(t *testing.T) {
	h := newHistory(t)
	h.sends("", "s1")
	h.snapshot("s2", 777)
	h.snapshot("s3", 1200)
	h.ok("snapshot", "delete", "v@s1")
	uri := h.target.uri
	h.target.uri += "&x-timeout=1m"
	h.refuses("s2", "s3")
	h.target.uri = uri
	h.refuses("s2", "s3")
	// The record is only a doubt, which a target that was put right by other means clears.
	h.plant(h.content["s2"])
	h.sends("s2", "s3")
}

func TestSendSinceASnapshotThatWasMadeAnew(t *testing.T) {
	h := newHistory(t)
	h.sends("", "s1")
	h.ok("snapshot", "delete", "v@s1")
	h.snapshot("s1", 777)
	h.snapshot("s2", 1200)
	h.refuses("s1", "s2")
}

func TestSendToATargetThatWasRolledBack(t *testing.T) {
	h := newHistory(t)
	h.sends("", "s1")
	h.snapshot("s2", 777)
	h.sends("s1", "s2")
	h.ok("snapshot", "delete", "v@s1")
	h.snapshot("s3", 1200)
	h.plant(h.content["s1"])
	h.refuses("s2", "s3")
	h.readLittle()
}

func TestSendCutShort(t *testing.T) {
	h := newHistory(t)
	h.snapshot("s2", blockRange(100, 300, 3)...)
	h.snapshot("s3", 1200)

	h.cutShort("", "s1", 1451)
	h.refuses("s1", "s2")
	h.sends("", "s1")

	h.cutShort("s1", "s2", 100+299*3-3)
	h.refuses("s2", "s3")
	h.sends("s1", "s2")
	h.readLittle()

	// One torn block among many whole ones, which no sample would find.
	h.plant(h.content["s1"])
	h.cutShort("s1", "s2", 100+101*3)
	h.plant(slices.Concat(h.content["s2"][:403*4*kib], h.content["s1"][403*4*kib:404*4*kib], h.content["s2"][404*4*kib:]))
	h.refuses("s2", "s3")
	h.sends("s1", "s3")
}

// newCutHistory leaves the target between s1 and s2. In s3, one of s2's blocks has changed
// again, and the others are as in s1.
func newCutHistory(t *testing.T) *history {
	h := newHistory(t)
	h.sends("", "s1")
	h.snapshot("s2", 300, 301, 302, 777, 1700)
	h.cutShort("s1", "s2", 301)
	h.plant(slices.Concat(h.content["s2"][:301*4*kib+kib], h.content["s1"][301*4*kib+kib:302*4*kib], h.content["s2"][302*4*kib:]))
	h.ok("snapshot", "rollback", "v@s1")
	h.now = bytes.Clone(h.content["s1"])
	h.snapshot("s3", 302, 1200)
	return h
}

func TestSendMendsWhatACutSendLeft(t *testing.T) {
	t.Run("at once", func(t *testing.T) {
		h := newCutHistory(t)
		h.sends("s1", "s3")
		h.readLittle()
	})
	t.Run("under another URI", func(t *testing.T) {
		h := newCutHistory(t)
		h.target.uri += "&x-timeout=1m"
		h.sends("s1", "s3")
	})
	t.Run("after the mending was cut too", func(t *testing.T) {
		h := newCutHistory(t)
		h.cutShort("s1", "s3", 1200)
		h.target.with(func() { copy(h.target.data[777*4*kib:], h.content["s2"][777*4*kib:][:4*kib]) })
		h.snapshot("s4", 302, 1200, 1201)
		h.sends("s1", "s4")
		h.readLittle()
	})
	t.Run("after the cut snapshot was smaller", func(t *testing.T) {
		h := newHistory(t)
		h.sends("", "s1")
		h.snapshot("s3", 1200)
		h.ok("volume", "resize", "v", "--size", "1049088")
		h.snapshot("small", 100, 255)
		h.cutShort("s1", "small", 255)
		h.sends("s1", "s3")
	})
	t.Run("but nothing foreign", func(t *testing.T) {
		h := newCutHistory(t)
		h.target.with(func() { copy(h.target.data[1700*4*kib:], noise(9, 4*kib)) })
		h.refuses("s1", "s3")
	})
}

func TestSendOverTheMixtureWithADeletedSnapshot(t *testing.T) {
	h := newHistory(t)
	h.sends("", "s1")
	h.snapshot("s2", 300, 777, 900)
	h.cutShort("s1", "s2", 777)
	h.ok("snapshot", "rollback", "v@s1")
	h.ok("snapshot", "delete", "v@s2")
	h.now = bytes.Clone(h.content["s1"])
	h.snapshot("s3", 1200)
	// Only the torn block is left, so the landmarks are no help.
	h.target.with(func() { copy(h.target.data, h.content["s1"][:777*4*kib]) })
	h.target.with(func() { copy(h.target.data[778*4*kib:], h.content["s1"][778*4*kib:]) })
	h.refuses("s1", "s3")
}

func TestSendAcrossResizes(t *testing.T) {
	h := newHistory(t)
	h.plant(noise(50, sendBytes))
	resize := func(name, size string, bytes int) {
		h.ok("volume", "resize", "v", "--size", size)
		h.now = append(h.now[:min(bytes, len(h.now))], make([]byte, max(0, bytes-len(h.now)))...)
		h.snapshot(name)
	}
	resize("small", "1049088", mib+512)
	resize("grown", "4M", 4*mib)
	h.snapshot("later", 7)
	h.sends("", "small", "--verify")
	h.refuses("grown", "later")
	h.sends("small", "later", "--verify")
	h.sends("later", "small", "--verify")
	h.sends("small", "s1", "--verify")
}

func TestSendVerifies(t *testing.T) {
	h := newHistory(t)
	h.snapshot("s2", 40)
	h.contains(h.send("", "s1", "--verify").stdout, "verified")
	for offset, want := range map[int]string{1234*4*kib + 600: "offset 5054976", 1777 * 4 * kib: "offset 7278592"} { // in data, and in a hole
		h.sends("", "s1")
		h.target.with(func() { h.target.data[offset] ^= 1 })
		h.expect(h.send("s1", "s2", "--verify"), exitFailed, "not a true copy of v@s2 after the send: it differs at "+want)
		h.refuses("s1", "s2")
	}
	h.target.with(func() { h.target.intercept = func(p []byte, _ int64) error { p[0] ^= 1; return nil } })
	h.expect(h.send("", "s2", "--verify"), exitFailed, "not a true copy")
}

func TestVerifyingReadsNoHoles(t *testing.T) {
	h := newHistory(t)
	h.target.with(func() { h.target.sparse = true })
	h.snapshot("s2", blockRange(1600, 4, 50)...) // splits the hole
	h.sends("", "s2", "--verify")
	h.target.with(func() {
		if want := 6*mib + 4*4*kib; h.target.readBytes > want+64*kib { // the check for a pool's label reads a little
			t.Errorf("verifying %d bytes of data read %d", want, h.target.readBytes)
		}
	})

	// Data where the snapshot has a hole is found, and so is a hole where it has data.
	h.snapshot("s3", 40)
	for block, content := range map[int][]byte{1777: noise(7, 4*kib), 1234: make([]byte, 4*kib)} {
		h.sends("", "s2")
		h.target.with(func() { copy(h.target.data[block*4*kib:], content) })
		h.expect(h.send("s2", "s3", "--verify"), exitFailed, fmt.Sprint("after the send: it differs at offset ", block*4*kib))
	}
}

func TestSendWithoutAUsableRecord(t *testing.T) {
	h := newHistory(t)
	h.sends("", "s1")
	h.snapshot("s2", 40)
	h.target.with(func() { h.target.data[1234*4*kib] ^= 1 })
	records, err := filepath.Glob(filepath.Join(h.dir, "sent", "*"))
	must(t, err)
	must(t, os.Truncate(records[0], 10))
	h.refuses("s1", "s2")

	h.forgetSends()
	h.file("pool/sent", nil)
	h.refuses("s1", "s2")
	h.plant(h.content["s1"])
	h.sends("s1", "s2")
}

func TestSendsToOneTargetDoNotOverlap(t *testing.T) {
	h := newHistory(t)
	h.snapshot("s2", 40)
	var second outcome
	meddle := sync.OnceFunc(func() { second = h.run("snapshot", "send", "v@s2", h.target.uri) })
	h.target.with(func() { h.target.intercept = func([]byte, int64) error { meddle(); return nil } })
	h.sends("", "s1")
	h.expect(second, exitFailed, "another send to it is under way")
}
