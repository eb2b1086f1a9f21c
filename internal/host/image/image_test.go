package image

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
)

func TestStreamsAreSniffedHoweverTheyArrive(t *testing.T) {
	for head, phrase := range map[string]string{
		"QFI\xfb\x00\x00\x00\x03": "qcow2", "\xfd7zXZ\x00": "xz", "BZh91AY&SY": "bzip2", "\x28\xb5\x2f\xfd": "zstd", "vhdxfile": "vhdx",
		"\ufeff# Disk DescriptorFile": "vmdk", "": "empty",
	} {
		_, err := OpenStream(iotest.OneByteReader(strings.NewReader(head)), "input", ReadOptions{})
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("%q gives %v; want %q", head, err, phrase)
		}
	}
}

// fill writes "\0\0ab\0\0".
func fill(o Output) error {
	return errors.Join(o.Begin(6), o.Zeroes(0, 2), o.Data([]byte("ab"), 2), o.Zeroes(4, 2))
}

func TestAFileIsReplacedOnlyWhenWhole(t *testing.T) {
	dir := t.TempDir()
	path, link := filepath.Join(dir, "image"), filepath.Join(dir, "link")
	if err := errors.Join(os.WriteFile(path, []byte("old content"), 0o600), os.Symlink("image", link)); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"old content", "\x00\x00ab\x00\x00"} {
		o, err := Create(link)
		if err != nil {
			t.Fatal(err)
		}
		if err = fill(o); err == nil && want != "old content" {
			err = o.Commit()
		}
		err = errors.Join(err, o.Close())
		got, _ := os.ReadFile(path)
		if entries, _ := os.ReadDir(dir); err != nil || string(got) != want || len(entries) != 2 {
			t.Errorf("got %q among %v, %v; want %q", got, entries, err, want)
		}
	}
}

func TestStandardOutputMayBeAFile(t *testing.T) {
	for before, flag := range map[string]int{"": 0, "header": os.O_APPEND} {
		path := filepath.Join(t.TempDir(), "out")
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flag, 0o600)
		if err != nil {
			t.Fatal(err)
		}
		_, beforeErr := f.WriteString(before)
		o := NewStream(f)
		err = errors.Join(beforeErr, fill(o), o.Commit(), o.Close())
		_, afterErr := f.WriteString("after")
		got, _ := os.ReadFile(path)
		if err := errors.Join(err, afterErr, f.Close()); err != nil || !bytes.Equal(got, []byte(before+"\x00\x00ab\x00\x00after")) {
			t.Errorf("got %q, %v", got, err)
		}
	}
}
