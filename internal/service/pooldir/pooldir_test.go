package pooldir

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLocate(t *testing.T) {
	for _, test := range []struct {
		given string
		env   map[string]string
		uid   int
		want  Dir
	}{
		{"/given", map[string]string{"DEDUPVOL_POOL": "/env"}, 0, "/given"},
		{"", map[string]string{"DEDUPVOL_POOL": "/env/"}, 0, "/env"},
		{"", map[string]string{"XDG_DATA_HOME": "/data"}, 0, "/var/lib/dedupvol"},
		{"", map[string]string{"XDG_DATA_HOME": "/data", "HOME": "/h"}, 1, "/data/dedupvol"},
		{"", map[string]string{"XDG_DATA_HOME": "relative", "HOME": "/h"}, 1, "/h/.local/share/dedupvol"},
		{"", nil, 1, ""},
	} {
		got, err := Locate(test.given, func(name string) string { return test.env[name] }, test.uid)
		if got != test.want || (err != nil) != (test.want == "") {
			t.Errorf("%+v gives %q, %v", test, got, err)
		}
	}
}

func TestListAsEditorsSaveIt(t *testing.T) {
	for _, text := range []string{
		"a\n/é", "\ufeff# note\r\n\r\n  a \t\r\n\"/é\"\r\n\x1a", "a\r/é\ra\r", "a\u00a0\n\ufeff/é\n",
		"\xff\xfea\x00\n\x00/\x00\xe9\x00", "\xfe\xff\x00a\x00\n\x00/\x00\xe9",
	} {
		if got, err := parseList([]byte(text)); err != nil || !slices.Equal(pathsOf(got), []string{"a", "/é"}) {
			t.Errorf("%q gives %q, %v", text, got, err)
		}
	}
	for text, phrase := range map[string]string{"# only\n": "no device", "a\n/\xe9\n": "line 2", "a\x00\n\x00": "line 1", "a\n\"b\n": "line 2"} {
		if _, err := parseList([]byte(text)); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("%q gives %v; want %q", text, err, phrase)
		}
	}
}

func TestListKeepsOddPaths(t *testing.T) {
	lock, err := Dir(t.TempDir()).TryClaim(t.Context())
	must(t, err)
	defer lock.Release()
	paths := []string{lock.file("#one"), lock.file(`"two`), lock.file("sub/three"), "/line\nbreak", "/space ", "nbd://host/x#y"}
	must(t, lock.writeList(listName, paths))
	if got, err := lock.readList(); err != nil || !slices.Equal(got, paths) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestLock(t *testing.T) {
	root := t.TempDir()
	dir := Dir(root + "/a/b")
	lock, err := dir.TryClaim(t.Context())
	must(t, err)
	if _, err := dir.TryLock(t.Context()); !errors.Is(err, ErrLocked) || dir.Holder() != os.Getpid() {
		t.Errorf("while a pool is being made: %v, held by %d", err, dir.Holder())
	}
	lock.Release()
	if left, err := os.ReadDir(root); err != nil || len(left) > 0 {
		t.Errorf("a claim that made no pool left %v, %v", left, err)
	}
}

func TestSizesFromTheHost(t *testing.T) {
	const gib = 1 << 30
	for free, want := range map[int64][2]int64{0: {gib, 100 * gib}, 501 * gib: {251 * gib, 502 * gib}, 1 << 50: {8 << 40, 16 << 40}} {
		if device, volume := defaultSizes(free); [2]int64{device, volume} != want {
			t.Errorf("%d bytes free give %d and %d; want %v", free, device, volume, want)
		}
	}
	if !hostIsLow(gib/2, 5*gib) || hostIsLow(gib/2, gib/4) || hostIsLow(2*gib, 5*gib) {
		t.Error("the host is low only with little free, and less than the file may yet take")
	}
}
