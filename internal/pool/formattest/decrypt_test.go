package formattest

import (
	"bytes"
	"errors"
	"fmt"
	"go/parser"
	"go/token"
	"strings"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device/simdisk"
)

const (
	passphrase = "the second key"
	volumeName = "a-volume"
)

// content compresses for two blocks in three.
func content(block uint64) []byte {
	if block%3 == 0 {
		return pooltest.Content(int(block))
	}
	return append(fmt.Appendf(nil, "%100d", block), make([]byte, page-100)...)
}

// makePool returns the devices of a pool with a volume, of which some blocks are in the block
// map and some only in the journal. Its key slots have the cost that users get.
func makePool(t *testing.T) (images [][]byte) {
	machine := simdisk.NewMachine(1)
	disks := []*simdisk.Disk{machine.NewDisk(20 << 20), machine.NewDisk(20 << 20)}
	members := func() []pool.Member { return []pool.Member{{Device: disks[0].Open()}, {Device: disks[1].Open()}} }
	first := must(crypt.NewSecret([]byte("the first key")))
	if err := pool.Create(members(), pool.Config{Key: first}); err != nil {
		t.Fatal(err)
	}
	p := must(pool.Open(members(), pool.Options{Key: pool.KeyOf(first)}))
	defer p.Close()
	err := p.CreateVolume(volumeName, 16<<20)
	d := must(p.OpenDisk(volumeName))
	for block := range uint64(1010) {
		if block == 1000 {
			must(p.AddKey(must(crypt.NewSecret([]byte(passphrase + "\n"))))) // which takes a checkpoint
		}
		must(d.WriteAt(content(block), int64(block)*page))
	}
	if err := errors.Join(err, d.Sync(), d.Close()); err != nil {
		t.Fatal(err)
	}
	for _, disk := range disks {
		images = append(images, make([]byte, disk.SizeBytes()))
		disk.Peek(images[len(images)-1], 0)
	}
	return images
}

// checkDecryption takes whole images of a pool's devices, so it serves a stored fixture too.
func checkDecryption(t *testing.T, images [][]byte, passphrase, volume string, want func(place) []byte) {
	found := decrypt(t, images, passphrase)
	if !bytes.Contains(found.catalog, []byte(volume)) || len(found.mapped) < 10 || len(found.journaled) < 10 {
		t.Errorf("%d blocks from the map, %d from the journal, and the catalog %q", len(found.mapped), len(found.journaled), found.catalog)
	}
	for _, blocks := range []map[place][]byte{found.mapped, found.journaled} {
		for at, got := range blocks {
			if !bytes.Equal(got, want(at)) {
				t.Errorf("%+v is not what was written", at)
			}
		}
	}
}

func TestTheFormatPageIsEnoughToDecrypt(t *testing.T) {
	checkDecryption(t, makePool(t), passphrase, volumeName, func(at place) []byte { return content(at.block) })
}

func TestTheReaderUsesNoneOfTheProduct(t *testing.T) {
	for _, imported := range must(parser.ParseFile(token.NewFileSet(), "reader_test.go", nil, parser.ImportsOnly)).Imports {
		if strings.HasPrefix(imported.Path.Value, `"dedupvol`) {
			t.Errorf("the reader imports %s", imported.Path.Value)
		}
	}
}
