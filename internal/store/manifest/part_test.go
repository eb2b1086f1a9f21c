package manifest

import (
	"bytes"
	"errors"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/wire"
)

func TestAScatteredRootIsReachedThroughMoreParts(t *testing.T) {
	memory := blob.NewMemory()
	var gaps []*Part
	for i := range 400 {
		p, err := Write(memory.Store, []byte{1})
		if err != nil {
			t.Fatal(err)
		}
		if i%2 == 0 {
			gaps = append(gaps, p)
		}
	}
	for _, p := range gaps {
		p.Blob.Abandon()
	}
	data := bytes.Repeat([]byte("manifest"), 100*allocator.PageBytes/8)
	pointer, chain, err := WriteRoot(memory.Store, data, 100)
	if err != nil || len(pointer) > 100 || len(chain) != 2 {
		t.Fatalf("a pointer of %d bytes, through %d parts: %v", len(pointer), len(chain), err)
	}
	if got, _, err := ReadRoot(memory.Store, pointer); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("read %d bytes: %v", len(got), err)
	}
}

func TestOneCopySuffices(t *testing.T) {
	memory := blob.NewMemory()
	p, err := Write(memory.Store, []byte("content"))
	if err != nil {
		t.Fatal(err)
	}
	for damaged, e := range p.Blob.Extents() {
		if err := memory.Media.WriteAt([]byte("x"), e.Start); err != nil {
			t.Fatal(err)
		}
		if _, err := p.Read(); errors.Is(err, wire.ErrDamaged) != (damaged == 1) || p.Verify() == nil {
			t.Errorf("with %d copies damaged: %v", damaged+1, err)
		}
	}
}
