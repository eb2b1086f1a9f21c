package integration

import (
	"fmt"
	"os/exec"
	"slices"
	"testing"
)

// twoSnapshots makes disk@old and disk@new, and returns their contents and where they differ.
func (p *pool) twoSnapshots() (before, after []byte, changed []extent) {
	p.t.Helper()
	before = append(randomBytes(1, 16*mib), make([]byte, 16*mib)...)
	p.load("disk", before)
	p.run("snapshot", "create", "disk@old")

	after = slices.Clone(before)
	changed = []extent{{64 * kib, 4 * kib}, {2 * mib, mib}, {8 * mib, 128 * kib}, {24 * mib, 64 * kib}}
	c := p.dial("disk")
	for i, e := range changed {
		part := after[e.Offset:][:e.Length]
		if i == 2 {
			clear(part)
			must(p.t, c.trim(e.Offset, e.Length))
		} else {
			copy(part, randomBytes(byte(10+i), e.Length))
			must(p.t, c.write(e.Offset, part))
		}
	}
	p.run("snapshot", "create", "disk@new")
	return before, after, changed
}

func TestDirtyBitmap(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 128*mib)
	_, _, changed := p.twoSnapshots()
	const dirty = 1
	for _, export := range []string{"disk", "disk@new"} {
		wantWords(t, run(t, "nbdinfo", p.uri(export)), "qemu:dirty-bitmap:old")
		wantExtents(t, mapExtents(t, p.uri(export), "qemu:dirty-bitmap:old", dirty), changed)
	}
	wantExtents(t, mapExtents(t, p.uri("disk"), "qemu:dirty-bitmap:new", dirty), nil)

	// Through x-dirty-bitmap, QEMU shows a dirty extent as one without data.
	type entry struct {
		Start, Length int64
		Data          bool
	}
	var got []extent
	for _, e := range decode[[]entry](t, run(t, "qemu-img", "map", "--output=json", "--image-opts",
		"driver=nbd,server.type=unix,export=disk@new,x-dirty-bitmap=qemu:dirty-bitmap:old,server.path="+p.socket())) {
		if !e.Data {
			got = join(got, extent{e.Start, e.Length})
		}
	}
	wantExtents(t, got, changed)
}

func TestSnapshotSend(t *testing.T) {
	t.Parallel()
	source := newPool(t, 1, 128*mib)
	before, after, _ := source.twoSnapshots()
	size := int64(len(before))

	// Each target starts out full of other data, which the snapshot's holes must replace.
	backup := newPool(t, 1, 128*mib)
	backup.load("copy", randomBytes(5, size))
	for name, uri := range map[string]string{
		"dedupvol": backup.uri("copy"),
		"qemu-nbd": qemuNBD(t, noiseFile(t, source.path("copy.img"), 5, size), "raw").uri(),
	} {
		t.Log("sending to", name)
		source.run("snapshot", "send", "disk@old", uri)
		wantContent(t, uri, before)

		// A mark where nothing changed survives only if no more than the changes are sent.
		want := slices.Clone(after)
		copy(want[12*mib:], "mark")
		must(t, dial(t, uri).writeFUA(12*mib, []byte("mark")))
		source.run("snapshot", "send", "--since", "disk@old", "disk@new", uri)
		wantContent(t, uri, want)
	}

	backup.createVolume("small", size/2)
	source.launch("snapshot", "send", "disk@new", backup.uri("small")).exits(exitFailed)
	backup.wantContent("small", make([]byte, size/2))
}

// bitmapReader selects a dirty bitmap, and asks for it only once it has read a line.
const bitmapReader = `
import nbd, sys
h = nbd.NBD()
h.add_meta_context("qemu:dirty-bitmap:last")
h.connect_uri(sys.argv[1])
print("connected", flush=True)
sys.stdin.readline()
h.block_status(h.get_size(), 0, lambda context, offset, entries, error: print(sum(n for n, dirty in zip(entries[::2], entries[1::2]) if dirty)))
`

func TestDirtyBitmapKeepsItsMeaning(t *testing.T) {
	t.Parallel()
	for name, meddle := range map[string]func(*pool){
		"snapshot made anew": func(p *pool) {
			p.launch("snapshot", "delete", "v@last").fails("v@last")
			p.launch("snapshot", "create", "v@last").exits(exitFailed)
		},
		"volume renamed and replaced": func(p *pool) {
			p.run("volume", "rename", "v", "w")
			p.run("snapshot", "create", "w@now")
			p.run("snapshot", "clone", "w@now", "v")
			p.run("snapshot", "create", "v@last")
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool(t, 1, 64*mib)
			p.createVolume("v", 4*mib)
			p.run("snapshot", "create", "v@last")
			must(t, p.dial("v").write(mib, randomBytes(1, mib)))
			_, ask, answers := converse(t, exec.Command("/usr/bin/python3", "-c", bitmapReader, p.uri("v")))
			var connected string
			_, err := fmt.Fscanln(answers, &connected)
			must(t, err)

			meddle(p)
			fmt.Fprintln(ask)
			var dirtyBytes int64
			if _, err := fmt.Fscanln(answers, &dirtyBytes); err != nil || dirtyBytes != mib {
				t.Errorf("the bitmap marks %d bytes (%v); want %d", dirtyBytes, err, mib)
			}
		})
	}
}

func TestSendToQemuNBDChecksTheBase(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 128*mib)
	before, after, _ := p.twoSnapshots()
	uri := qemuNBD(t, sparseFile(t, p.path("copy.img"), int64(len(before))), "raw").uri()
	p.run("snapshot", "send", "disk@old", uri)
	copy(after[5*mib:], "later")
	must(t, p.dial("disk").write(5*mib, []byte("later")))
	p.run("snapshot", "create", "disk@later")

	p.stop()
	p.launch("snapshot", "send", "--since", "disk@new", "disk@later", uri).fails("does not hold the base disk@new")
	wantContent(t, uri, before)
	p.run("snapshot", "send", "--verify", "--since", "disk@old", "disk@later", uri)
	wantContent(t, uri, after)
	p.serve()
}
