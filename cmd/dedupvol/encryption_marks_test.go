package main

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device"
)

const (
	dataMark = "marked-data-7Qx"
	nameMark = "marked-name-9Zk"
)

// markedBlocks returns distinct blocks that hold the mark. Every other one compresses.
func markedBlocks(seed byte, blocks int) []byte {
	data := noise(seed, blocks*block.Size)
	for i := range blocks {
		b := data[i*block.Size:][:block.Size]
		if copy(b, dataMark); i%2 == 1 {
			copy(b[64:], bytes.Repeat([]byte("text "), 700))
		}
	}
	return data
}

// formsOf returns some bytes as they are, and as JSON or a log might spell them.
func formsOf(mark []byte) [][]byte {
	return [][]byte{mark, []byte(hex.EncodeToString(mark)), []byte(base64.StdEncoding.EncodeToString(mark[:len(mark)/3*3]))}
}

// directoryContent returns the names and the content of all that lies in a directory.
func (r *rig) directoryContent(dir pooldir.Dir) (all []byte) {
	must(r, filepath.WalkDir(string(dir), func(path string, entry fs.DirEntry, err error) error {
		if all = append(all, path...); err == nil && entry.Type().IsRegular() {
			all = append(all, r.read(path)...)
		}
		return err
	}))
	return all
}

// withoutEmptyPages makes a sparse file quick to search.
func withoutEmptyPages(content []byte) (rest []byte) {
	for page := range slices.Chunk(content, block.Size) {
		if !block.IsZero(page) {
			rest = append(rest, page...)
		}
	}
	return rest
}

// leaveMarks does every kind of operation with marked data and names, and kills the server. It returns
// the data, which ends with blocks that only the tail has, and what is then in each place.
func (r *rig) leaveMarks(serveFlags ...string) (data []byte, places map[string][]byte) {
	server, _ := r.spawn(append([]string{"serve"}, serveFlags...)...)
	v := nameMark + "-volume"
	imported, written, journaled, unflushed := markedBlocks(1, 300), markedBlocks(2, 16), markedBlocks(3, 8), markedBlocks(4, 4)
	r.file("image", imported)
	r.shell("qemu-img convert -O qcow2 image image.qcow2 && gzip image.qcow2")
	r.ok("volume", "import", v, r.path("image.qcow2.gz"))
	r.holds(v, imported)
	backup := newPool(r.T)
	first, target := v+"@"+nameMark+"-1", r.newTarget(make([]byte, sendBytes))
	r.ok("volume", "resize", v, "--size", "8M")
	r.ok("snapshot", "create", first)
	client := r.dial(v)
	must(r, client.WriteAt(written, 0))
	must(r, client.Flush())
	must(r, client.Close())
	for _, words := range [][]string{
		{"snapshot", "hold", first}, {"snapshot", "clone", first, nameMark + "-clone"}, {"volume", "rename", nameMark + "-clone", nameMark + "-renamed"},
		{"snapshot", "create", v + "@" + nameMark + "-2"}, {"snapshot", "create", nameMark + "-renamed@gone"},
		{"snapshot", "rollback", nameMark + "-renamed@gone"}, {"snapshot", "delete", nameMark + "-renamed@gone"},
		{"snapshot", "send", first, target.uri},
		{"access", "grant", "cert:" + nameMark, nameMark + "*"}, {"volume", "set", v, "--exclusive"},
		{"replicate", v, "--to", backup.dir, "--allow-plain"}, {"replicate", v, "--from", backup.dir, "--prefix", nameMark + "-back-"},
		{"device", "add", r.path("c"), "--size", "32M"}, {"pool", "set", "--copies", "2"}, {"device", "resize", "dev3", "--size", "40M"},
		{"defrag", v}, {"gc", "--recompress"}, {"device", "remove", "dev1"}, {"owners", "dev2"}, {"scrub"}, {"check", "--repair"},
	} {
		r.ok(words...)
	}
	r.fails(exitFailed, nameMark, "replicate", nameMark+"-absent", "--to", backup.dir, "--allow-plain")
	r.contains(r.ok("status"), nameMark+"-absent")
	commands := deviceServer(r.dir).client()
	_, err := control.AddAtBoot.Call(r.Context(), commands, pooldir.BootEntry{Export: v}, nil)
	must(r, err)
	if entries, err := bootEntries(r.Context(), commands); err != nil || len(entries) != 1 || entries[0].Export != v {
		r.Errorf("attached at boot: %v, %v", entries, err)
	}
	r.ok("volume", "create", nameMark+"-journal", "--size", "1M")
	client = r.dial(v)
	must(r, errors.Join(client.WriteAt(journaled, 2*mib), client.Flush(), client.WriteAt(unflushed, mib)))
	must(r, server.Process.Kill())
	_ = server.Wait() // it was killed

	var dir syscall.Stat_t
	must(r, syscall.Stat(r.dir, &dir))
	return slices.Concat(imported, written, journaled, unflushed), map[string][]byte{
		"the devices":        withoutEmptyPages(slices.Concat(r.read(r.path("a")), r.read(r.path("b")), r.read(r.path("c")))),
		"the pool directory": r.directoryContent(pooldir.Dir(r.dir)),
		"the tail":           withoutEmptyPages(r.read(fmt.Sprintf("/dev/shm/dedupvol-tail-%x-%x", dir.Dev, dir.Ino))),
	}
}

// findMarks returns, as "kind in place", what of the marks a search finds. Checksums are those that codec gives.
func findMarks(data []byte, places map[string][]byte, codec block.Codec) (found []string) {
	marks := map[string][][]byte{"data": formsOf([]byte(dataMark)), "names": formsOf([]byte(nameMark))}
	var hasher block.Hasher
	for _, plain := range slices.Collect(slices.Chunk(data, block.Size))[len(data)/block.Size-24:] {
		fingerprint := hasher.Fingerprint(plain)
		marks["fingerprints"] = append(marks["fingerprints"], fingerprint[:8], []byte(hex.EncodeToString(fingerprint[:8])))
		marks["checksums"] = append(marks["checksums"], binary.LittleEndian.AppendUint32(nil, uint32(codec.Sum(plain, nil))))
	}
	for place, content := range places {
		for kind, forms := range marks {
			hits := len(slices.DeleteFunc(slices.Clone(forms), func(form []byte) bool { return !bytes.Contains(content, form) }))
			// Noise holds one of these checksums by chance in about one search of twenty.
			if hits > 0 && (kind != "checksums" || hits >= 4) {
				found = append(found, kind+" in "+place)
			}
		}
	}
	slices.Sort(found)
	return found
}

func TestNoMarkIsLeftInTheClear(t *testing.T) {
	t.Setenv(asProgram, "1") // for replicating

	// The same search must find the marks of a plain pool.
	plain := newPool(t)
	data, places := plain.leaveMarks()
	found := findMarks(data, places, block.Codec{})
	for _, want := range []string{
		"data in the devices", "names in the devices", "fingerprints in the devices", "checksums in the devices",
		"data in the tail", "names in the tail", "checksums in the tail", "names in the pool directory",
	} {
		if !slices.Contains(found, want) {
			t.Errorf("in a plain pool the search finds no %s, only %q", want, found)
		}
	}

	r, key := newEncryptedPool(t)
	data, places = r.leaveMarks("--key-file", key)
	if found := slices.Concat(findMarks(data, places, block.Codec{}), findMarks(data, places, r.codec())); len(found) > 0 {
		t.Errorf("the search finds %q", found)
	}
	r.serve("--key-file", key)
	got := make([]byte, 4*block.Size)
	if err := r.dial(nameMark+"-volume@"+nameMark+"-2").ReadAt(got, 0); err != nil || !bytes.Equal(got, markedBlocks(2, 16)[:len(got)]) {
		t.Errorf("the snapshot has lost its data (%v)", err)
	}
	if exported := r.ok("volume", "export", nameMark+"-volume", "-"); exported[mib:][:len(got)] != string(data[len(data)-len(got):]) {
		t.Error("the write that only the tail had is lost")
	}
	r.ok("check")
}

// codec returns that of an encrypted pool whose server is gone, and changes nothing.
func (r *rig) codec() block.Codec {
	secret, err := crypt.NewSecret([]byte(passphrase))
	must(r, err)
	var members []pool.Member
	for _, name := range []string{"b", "c"} {
		d, err := device.Open(r.path(name))
		must(r, err)
		members = append(members, pool.Member{Path: name, Device: d})
	}
	p, err := pool.Open(members, pool.Options{Key: pool.KeyOf(secret), Degraded: true})
	must(r, err)
	must(r, p.Close())
	return block.Codec{Keys: p.Keys()}
}
