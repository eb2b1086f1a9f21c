package image

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
)

func packWith(t *testing.T, command string, disk []byte) []byte {
	t.Helper()
	pack := exec.Command("sh", "-c", command)
	pack.Stdin = bytes.NewReader(disk)
	packed, err := pack.Output()
	must(t, err)
	return packed
}

func unpackAll(t *testing.T, parts ...[]byte) ([]byte, error) {
	in, err := OpenStream(bytes.NewReader(slices.Concat(parts...)), "input", ReadOptions{})
	return readAll(t, in, err)
}

// randomDisk holds, by chance, branch instructions of every processor that xz has a filter for.
func randomDisk(size int) []byte {
	disk := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(disk[512:]) // never fails
	return disk
}

func TestXZFiltersAndChecks(t *testing.T) {
	disk := randomDisk(200<<10 + 3)
	const fast = " --lzma2=preset=0"
	for _, options := range []string{
		"--x86" + fast, "--powerpc" + fast, "--ia64" + fast, "--arm" + fast, "--armthumb" + fast, "--sparc" + fast, "--arm64" + fast,
		"--delta=dist=4" + fast, "--x86 --delta" + fast, "--x86=start=16" + fast, "--block-size=30001 -T2 --x86" + fast,
		"-0 --check=none", "-0 --check=crc32", "-0 --check=sha256", "--lzma2=preset=0,dict=96MiB", "--lzma2=preset=0,lc=0,lp=4",
	} {
		packed := packWith(t, "xz "+options, disk)
		if got, err := unpackAll(t, packed, make([]byte, 8), packed); err != nil || !bytes.Equal(got, slices.Concat(disk, disk)) {
			t.Errorf("xz %s gives %d bytes, %v", options, len(got), err)
		}
	}
}

func TestTheXZProgramGivesTheWholeDiskOrAnError(t *testing.T) {
	disk := randomDisk(200 << 10)
	packed := packWith(t, "xz --arm64 --lzma2=preset=0", disk)
	t.Setenv("XZ_OPT", "--single-stream")
	if got, err := unpackAll(t, packed, packed); err != nil || len(got) != 2*len(disk) {
		t.Errorf("with $XZ_OPT, two streams give %d bytes, %v", len(got), err)
	}
	flipped := slices.Clone(packed)
	flipped[len(flipped)/2] ^= 1
	for name, bad := range map[string][]byte{"cut": packed[:len(packed)-1], "flipped": flipped, "garbage": slices.Concat(packed, []byte("junk"))} {
		if _, err := unpackAll(t, bad); err == nil || !strings.Contains(err.Error(), "the xz program") {
			t.Errorf("%s: %v", name, err)
		}
	}
	in, err := OpenStream(io.MultiReader(bytes.NewReader(packed), iotest.ErrReader(syscall.EIO)), "input", ReadOptions{})
	if _, err = readAll(t, in, err); !errors.Is(err, syscall.EIO) {
		t.Errorf("an input that fails after a whole stream gives %v", err)
	}
	t.Setenv("PATH", "")
	if _, err := unpackAll(t, packed); err == nil || strings.Contains(err.Error(), "damaged") || !strings.Contains(err.Error(), "xz-utils") {
		t.Errorf("without the program: %v", err)
	}
}

func TestZeroesAfterTheEndAreIgnoredAndHideNoDamage(t *testing.T) {
	disk := randomDisk(8 << 10)
	for command, unit := range map[string]int{"gzip": 1, "bzip2 -1": 1, "zstd": 1, "pzstd -q": 1, "xz -0": 4} {
		packed := packWith(t, command, disk)
		for _, units := range []int{0, 1, 2, 3, 4, 5, 511, 100 << 10} {
			if got, err := unpackAll(t, packed, packed, make([]byte, unit*units)); err != nil || !bytes.Equal(got, slices.Concat(disk, disk)) {
				t.Errorf("%s and %d zeroes give %d bytes, %v", command, unit*units, len(got), err)
			}
		}
		padding := make([]byte, 16<<10)
		for _, garbage := range [][]byte{{1}, {0, 1}, []byte("B"), slices.Concat(padding, []byte{1})} {
			if _, err := unpackAll(t, packed, garbage); err == nil {
				t.Errorf("%s: %d bytes of garbage at the end pass", command, len(garbage))
			}
		}
		// The zeroes may be a stream that was lost. Only xz defines padding between streams.
		if _, err := unpackAll(t, packed, padding, packed); (err == nil) != (command == "xz -0") {
			t.Errorf("%s: zeroes between two streams give %v", command, err)
		}
		for cut := 1; cut < len(packed)-32; cut += 1 + cut/4 {
			if got, err := unpackAll(t, packed[:len(packed)-cut], padding); err == nil && !bytes.Equal(got, disk) {
				t.Errorf("%s: cut by %d bytes and padded, it is misread", command, cut)
			}
		}
		packed[len(packed)/2] ^= 1
		if _, err := unpackAll(t, packed, padding); err == nil {
			t.Errorf("%s: a flipped bit passes", command)
		}
	}
	runs := slices.Concat(make([]byte, 512), bytes.Repeat([]byte{7}, 600<<10), disk) // zstd has a type of block for these
	if got, err := unpackAll(t, packWith(t, "zstd", runs), make([]byte, 512)); err != nil || !bytes.Equal(got, runs) {
		t.Errorf("zstd of many blocks gives %d bytes, %v", len(got), err)
	}
	unchecked := packWith(t, "zstd --no-check", disk)
	if _, err := unpackAll(t, unchecked[:len(unchecked)-100], make([]byte, 512)); err == nil {
		t.Error("zstd without a checksum passes when cut and padded")
	}
}
