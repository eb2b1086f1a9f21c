package image

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// openFilesIn returns the content of the files of a directory that this process has open, named or not.
func openFilesIn(dir string) (content []byte) {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); strings.HasPrefix(target, dir+"/") {
			more, _ := os.ReadFile(descriptor) // the caller wants a least length
			content = append(content, more...)
		}
	}
	return content
}

func TestASealedSpoolShowsNothingAndConvertsAlike(t *testing.T) {
	const mark = "a mark in the disk"
	disk, raw := sampleDisk(3<<20+8<<10, 72<<10), filepath.Join(t.TempDir(), "raw")
	copy(disk[4096:], mark)
	must(t, os.WriteFile(raw, disk, 0o600))
	temporary, err := os.MkdirTemp("", "a,b c") // t.TempDir can be too long for a socket
	must(t, err)
	defer os.RemoveAll(temporary)
	t.Setenv("TMPDIR", temporary)
	for _, options := range []string{
		"qcow2", "qcow2 -c", "qcow", "qed", "vdi", "parallels", "vmdk", "vmdk -o subformat=streamOptimized", "vhdx -o block_size=1M", "vpc -o force_size",
	} {
		path := raw + ".image"
		if output, err := exec.Command("qemu-img", append([]string{"convert", raw, path, "-O"}, strings.Fields(options)...)...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		image, err := os.ReadFile(path)
		must(t, err)
		for _, sealed := range []bool{true, false} {
			if !sealed && options != "qcow2" {
				continue // one is enough to show that the search would find the mark
			}
			in, err := OpenStream(bytes.NewReader(packWith(t, "gzip -1", image)), "input", ReadOptions{})
			must(t, err)
			got, spooled := make([]byte, len(disk)), []byte(nil)
			in.SealSpool = sealed
			_, err = in.Copy(t.Context(), func(p []byte, off int64) error {
				if copy(got[off:], p); spooled == nil {
					spooled = openFilesIn(temporary)
				}
				return nil
			}, func(int64, int64) {})
			must(t, in.Close())
			if err != nil || !bytes.Equal(got, disk) || !in.Spools() || len(spooled) < len(image) || bytes.Contains(spooled, []byte(mark)) == sealed {
				t.Errorf("%s, sealed %v: right disk %v, %d of %d bytes spooled, %v", options, sealed, bytes.Equal(got, disk), len(spooled), len(image), err)
			}
		}
		in, err := OpenStream(bytes.NewReader(packWith(t, "gzip -1", image[:len(bytes.TrimRight(image, "\x00"))*3/4])), "input", ReadOptions{})
		must(t, err)
		in.SealSpool = true
		if got, err := readAll(t, in, nil); err == nil && !bytes.Equal(got, disk) {
			t.Errorf("%s: an image that is cut short gives a wrong disk", options)
		}
	}
}
