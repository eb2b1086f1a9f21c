package pooldir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/sys/unix"
	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
)

const listHeader = `# The devices of this pool: one path or NBD URI on each line, in any order.
# A relative path starts in this directory. Edit this only while no server runs.
`

// readList returns the absolute paths in the device list.
func (d Dir) readList() ([]string, error) {
	raw, err := os.ReadFile(d.file(listName))
	if err != nil {
		return nil, fmt.Errorf("reading the device list: %w", err)
	}
	paths, err := parseList(raw)
	if err != nil {
		return nil, fmt.Errorf("the device list %s %w; mend it, or write it anew with `dedupvol pool import PATH...`", d.file(listName), err)
	}
	for i, path := range paths {
		if !device.IsURI(path) && !filepath.IsAbs(path) {
			paths[i] = d.file(path)
		}
	}
	return paths, nil
}

// parseList accepts what editors make of the list: byte-order marks, UTF-16,
// any line ending, blank lines and stray spaces.
func parseList(raw []byte) ([]string, error) {
	decoded, _, err := transform.Bytes(textunicode.BOMOverride(transform.Nop), raw)
	if err != nil {
		return nil, fmt.Errorf("is not text: %w", err)
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(decoded))
	var paths []string
	for i, line := range strings.Split(text, "\n") {
		path := strings.TrimFunc(line, isPadding)
		switch {
		case path == "" || path[0] == '#':
			continue
		case !utf8.ValidString(path) || strings.ContainsRune(path, 0):
			return nil, fmt.Errorf("is not UTF-8 text on line %d (%q)", i+1, line)
		case path[0] == '"':
			if path, err = strconv.Unquote(path); err != nil || path == "" {
				return nil, fmt.Errorf("has a badly quoted path on line %d (%s)", i+1, line)
			}
		}
		if !slices.Contains(paths, path) {
			paths = append(paths, path)
		}
	}
	if len(paths) == 0 {
		return nil, errors.New("names no device")
	}
	return paths, nil
}

// isPadding includes the marks that joined files and DOS editors leave.
func isPadding(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\x1a' }

func formatList(paths []string) []byte {
	text := []byte(listHeader)
	for _, path := range paths {
		plain := strings.TrimFunc(path, isPadding) == path && path[0] != '#' && path[0] != '"' &&
			!strings.ContainsFunc(path, unicode.IsControl)
		if !plain {
			path = strconv.Quote(path)
		}
		text = append(append(text, path...), '\n')
	}
	return text
}

// portable makes a path inside the directory relative, so that the directory
// can be moved or copied with its devices.
func (d Dir) portable(path string) string {
	if device.IsURI(path) {
		return path
	}
	for parent := filepath.Dir(path); parent != "/" && parent != "."; parent = filepath.Dir(parent) {
		if SameFile(parent, string(d)) {
			return path[len(parent)+1:]
		}
	}
	return path
}

// writeList replaces the named list atomically and durably.
func (l *Lock) writeList(name string, paths []string) error {
	lines := make([]string, len(paths))
	for i, path := range paths {
		lines[i] = l.portable(path)
	}
	temporary := l.file(listName + ".tmp")
	f, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|unix.O_NOFOLLOW, 0o600)
	if err == nil {
		l.handOver(f)
		_, err = f.Write(formatList(lines))
		err = errors.Join(err, f.Sync(), f.Close())
	}
	if err == nil {
		err = os.Rename(temporary, l.file(name))
	}
	if err == nil {
		err = l.sync()
	}
	if err != nil {
		os.Remove(temporary)
		return fmt.Errorf("writing the device list: %w", err)
	}
	return nil
}

// Record makes the list name exactly the pool's devices. A list that does so
// already is left alone, comments and all.
func (l *Lock) Record(p *pool.Pool) error {
	var paths []string
	for _, info := range p.Devices() {
		if info.State == "missing" {
			return nil // the list may hold the only record of where it was
		}
		paths = append(paths, info.Path)
	}
	listed, _ := l.readList()
	if slices.Equal(slices.Sorted(slices.Values(listed)), slices.Sorted(slices.Values(paths))) {
		return nil
	}
	return l.writeList(listName, paths)
}
