package integration

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// noise is an endless stream that neither compresses nor repeats.
func noise(seed byte) *rand.ChaCha8 { return rand.NewChaCha8([32]byte{seed}) }

func take(stream *rand.ChaCha8, size int64) []byte {
	data := make([]byte, size)
	_, _ = stream.Read(data) // never fails
	return data
}

func randomBytes(seed byte, size int64) []byte { return take(noise(seed), size) }

func writeFile(t *testing.T, path string, data []byte) string {
	t.Helper()
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

func sparseFile(t *testing.T, path string, size int64) string {
	t.Helper()
	must(t, os.Truncate(writeFile(t, path, nil), size))
	return path
}

func noiseFile(t *testing.T, path string, seed byte, size int64) string {
	t.Helper()
	file, err := os.Create(path)
	must(t, err)
	defer file.Close()
	_, err = io.CopyN(file, noise(seed), size)
	must(t, err)
	return path
}

func overwrite(t *testing.T, path string, offset int64, data []byte) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()
	_, err = file.WriteAt(data, offset)
	must(t, err)
}

// diskUsage is what du reports.
func diskUsage(t *testing.T, paths ...string) (total int64) {
	t.Helper()
	for _, path := range paths {
		var stat syscall.Stat_t
		must(t, syscall.Stat(path, &stat))
		total += stat.Blocks * 512
	}
	return total
}

func wantBytes(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if bytes.Equal(got, want) {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	t.Fatalf("%s: got %d bytes, want %d; they first differ at %d", what, len(got), len(want), at)
}

// wantContent reads a whole export with nbdcopy.
func wantContent(t *testing.T, uri string, want []byte) {
	t.Helper()
	wantBytes(t, uri, []byte(run(t, "nbdcopy", uri, "-")), want)
}

// hide takes a device's file away, and returns the function that puts it back.
func hide(t *testing.T, path string) (putBack func()) {
	t.Helper()
	must(t, os.Rename(path, path+".away"))
	return func() { must(t, os.Rename(path+".away", path)) }
}

func copySparse(t *testing.T, from, to string) string {
	t.Helper()
	run(t, "cp", "--sparse=always", from, to)
	return to
}

// goTree returns a directory of the Go installation, which serves as a real tree of files.
func goTree(t *testing.T, name string) string {
	t.Helper()
	return filepath.Join(strings.TrimSpace(run(t, "go", "env", "GOROOT")), name)
}
