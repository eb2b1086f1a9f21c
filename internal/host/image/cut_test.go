package image

import (
	"bytes"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// readAll returns the disk that an input gives, and closes the input.
func readAll(t *testing.T, in *Input, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	defer in.Close()
	disk := make([]byte, 8<<20)
	size, err := in.Copy(t.Context(), func(p []byte, off int64) error {
		copy(disk[off:], p)
		return nil
	}, func(int64, int64) {})
	return disk[:size], err
}

// sampleDisk has data at both ends, which compresses to about a half.
func sampleDisk(size, dataBytes int) []byte {
	disk, random := make([]byte, size), rand.New(rand.NewPCG(1, 2))
	for i := range dataBytes {
		disk[i], disk[size-1-i] = byte(1+random.IntN(16)), byte(1+random.IntN(16))
	}
	return disk
}

func TestACutImageIsRightOrRefused(t *testing.T) {
	disk := sampleDisk(3<<20+8<<10, 72<<10)
	raw := filepath.Join(t.TempDir(), "raw")
	must(t, os.WriteFile(raw, disk, 0o600))
	for _, options := range []string{
		"qcow2", "qcow2 -c", "qcow2 -c -o compression_type=zstd", "qcow2 -o compat=0.10,cluster_size=512", "qcow2 -o extended_l2=on",
		"qcow2 -o preallocation=metadata", "qcow", "qed", "vdi", "vdi -o static=on", "parallels", "vmdk", "vmdk -o subformat=streamOptimized",
		"vhdx -o block_size=1M", "vpc -o force_size", "vpc -o force_size,subformat=fixed",
	} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			words := strings.Fields(options)
			path := filepath.Join(t.TempDir(), "image."+strings.Replace(words[0], "vpc", "vhd", 1))
			if output, err := exec.Command("qemu-img", append([]string{"convert", raw, path, "-O"}, words...)...).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			whole, err := os.ReadFile(path)
			must(t, err)
			size, used := len(whole), len(bytes.TrimRight(whole, "\x00"))
			lengths := []int{size, used, used - 1, used - 9, used - 600, used - 5000, used - 40<<10, used * 3 / 4, used / 2, used / 4, 4096, 512, 70}
			for _, length := range lengths {
				must(t, os.WriteFile(path, whole[:max(length, 8)], 0o600))
				in, err := Open(t.Context(), path, ReadOptions{})
				got, err := readAll(t, in, err)
				if err == nil && !bytes.Equal(got, disk) || err != nil && length == size {
					t.Errorf("%d bytes of %d give a disk of %d bytes, and error %v", length, size, len(got), err)
				}
			}
		})
	}
}

func TestACompressedStreamFailsWhereverItIsCut(t *testing.T) {
	disk := sampleDisk(8<<10, 150)
	for _, command := range []string{"gzip", "xz -0", "xz -0 --block-size=4096", "xz -0 -T2 --block-size=4096", "zstd", "zstd --no-check", "bzip2 -1"} {
		pack := exec.Command("sh", "-c", command)
		pack.Stdin = bytes.NewReader(disk)
		packed, err := pack.Output()
		must(t, err)
		read := func(stream []byte) ([]byte, error) {
			in, err := OpenStream(bytes.NewReader(stream), "input", ReadOptions{})
			return readAll(t, in, err)
		}
		// Parallel compressors join several streams.
		twice := append(bytes.Clone(packed), packed...)
		if got, err := read(twice); err != nil || !bytes.Equal(got, append(bytes.Clone(disk), disk...)) {
			t.Errorf("%s: two streams give %d bytes, %v", command, len(got), err)
		}
		for length := 10; length < len(packed)+20; length++ {
			if got, err := read(twice[:length]); (err == nil) != (length == len(packed)) {
				t.Errorf("%s: %d bytes of %d give %d bytes, %v", command, length, len(packed), len(got), err)
			}
		}
	}
}

func TestAFileThatChangesMeanwhileIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "raw")
	must(t, os.WriteFile(path, sampleDisk(8<<10, 100), 0o600))
	must(t, os.Chtimes(path, time.Time{}, time.Unix(1, 0)))
	in, err := Open(t.Context(), path, ReadOptions{})
	if output, _ := exec.Command("qemu-io", "-f", "raw", "-c", "write 0 512", path).CombinedOutput(); !bytes.Contains(output, []byte("lock")) {
		t.Errorf("QEMU was not kept from writing: %s", output)
	}
	must(t, os.WriteFile(path, sampleDisk(8<<10, 200), 0o600))
	if _, err := readAll(t, in, err); err == nil || !strings.Contains(err.Error(), "changed while") {
		t.Errorf("got %v", err)
	}
}
