package integration

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// A census counts non-zero blocks without dedupvol's help.
type census struct {
	blocks   int64
	distinct map[[sha256.Size]byte]bool
}

func (c *census) add(image []byte) {
	zeroes := make([]byte, blockBytes)
	for block := range slices.Chunk(image, int(blockBytes)) {
		if !bytes.Equal(block, zeroes) {
			c.blocks++
			c.distinct[sha256.Sum256(block)] = true
		}
	}
}

func TestOverlappingImagesAreStoredOnce(t *testing.T) {
	t.Parallel()
	const imageBytes = 192 * mib
	dir := scratch(t)
	count := census{distinct: map[[sha256.Size]byte]bool{}}
	var images []string
	for i, parts := range [][]string{
		{"src/runtime", "src/net", "src/crypto", "bin"},
		{"src/net", "src/crypto", "src/cmd/compile", "bin"},
		{"src/runtime", "src/cmd/compile", "src/syscall", "src/go"},
	} {
		tree := filepath.Join(dir, fmt.Sprint("tree", i))
		for _, part := range parts {
			must(t, os.CopyFS(filepath.Join(tree, part), os.DirFS(goTree(t, part))))
		}
		image := sparseFile(t, tree+".img", imageBytes)
		run(t, "mkfs.ext4", "-q", "-b", "4096", "-d", tree, image)
		count.add(readFile(t, image))
		images = append(images, image)
	}

	for name, between := range map[string]func(*pool){
		"one server":      func(*pool) {},
		"restart between": func(p *pool) { p.restart() },
		"kill -9 between": (*pool).crashAndRestart,
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool(t, 2, 512*mib)
			for i, image := range images {
				p.createVolume(fmt.Sprint("image", i), imageBytes)
				run(t, "nbdcopy", "--flush", image, p.uri(fmt.Sprint("image", i)))
				between(p)
			}
			s := p.exactStatus()
			t.Logf("logical_bytes %d, unique_bytes %d, stored_bytes %d, metadata_bytes %d (%.2f%% of logical)",
				s.LogicalBytes, s.UniqueBytes, s.StoredBytes, s.MetadataBytes, 100*float64(s.MetadataBytes)/float64(s.LogicalBytes))
			if want := count.blocks * blockBytes; s.LogicalBytes != want {
				t.Errorf("logical_bytes is %d, want %d", s.LogicalBytes, want)
			}
			if want := int64(len(count.distinct)) * blockBytes; s.UniqueBytes != want {
				t.Errorf("unique_bytes is %d, want %d", s.UniqueBytes, want)
			}
			if s.MetadataBytes <= 0 || s.MetadataBytes*1000 > s.LogicalBytes*15 {
				t.Errorf("metadata_bytes is %d, want at most 1.5%% of %d", s.MetadataBytes, s.LogicalBytes)
			}
			for i, image := range images {
				run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", image, p.uri(fmt.Sprint("image", i)))
			}
		})
	}
}

func TestLargestVolumeCostsNothing(t *testing.T) {
	t.Parallel()
	const size = gib << 20
	p := newPool(t, 1, 64*mib)
	p.createVolume("vast", size)
	c := p.dial("vast")
	data := randomBytes(1, blockBytes)
	must(t, c.write(size-blockBytes, data))
	for offset := int64(0); offset < 2048*gib; offset += 2 * gib {
		must(t, c.trim(offset, 2*gib))
	}
	c.wantData(size-blockBytes, data)
	if s := p.exactStatus(); s.LogicalBytes != blockBytes || s.MetadataBytes > mib {
		t.Errorf("want one block and under 1 MiB of metadata, got %+v", s)
	}
}

func TestFreedSpaceGoesBackToTheHost(t *testing.T) {
	t.Parallel()
	const size, kept = 256 * mib, 8 * mib
	p := newPool(t, 2, 512*mib)
	data := randomBytes(1, size)
	p.load("disk", data)
	full := diskUsage(t, p.devices...)

	c := p.dial("disk")
	must(t, c.trim(kept, size-kept))
	p.wantUniqueBytes(kept)
	trimmed := diskUsage(t, p.devices...)
	t.Logf("du: %d MiB written, %d MiB after trim and gc", full/mib, trimmed/mib)
	if full < size || trimmed > size/4 {
		t.Errorf("du went from %d to %d bytes, want from at least %d to at most %d", full, trimmed, size, size/4)
	}
	c.wantData(0, data[:kept])
}
