package pooldir

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/statefile"
)

const listHeader = `# The devices of this pool: one path or NBD URI on each line, in any order.
# A relative path starts in this directory. Edit this only while no server runs.
`

// listLine is a line of the device list. A comment or a blank line has no path.
type listLine struct{ text, path string }

// readList returns the absolute paths in the device list.
func (d Dir) readList() ([]string, error) {
	lines, err := d.readLines()
	return pathsOf(lines), err
}

// readLines returns the device list, with its paths made absolute.
func (d Dir) readLines() ([]listLine, error) {
	raw, err := statefile.Read(string(d), listName)
	if err != nil {
		return nil, fmt.Errorf("reading the device list: %w", err)
	}
	lines, err := parseList(raw)
	if err != nil {
		return nil, fmt.Errorf("the device list %s %w; mend it, or write it anew with `dedupvol pool import PATH...`", d.file(listName), err)
	}
	for i, line := range lines {
		if line.path != "" && !device.IsURI(line.path) && !filepath.IsAbs(line.path) {
			lines[i].path = d.file(line.path)
		}
	}
	return lines, nil
}

// pathsOf returns each path once.
func pathsOf(lines []listLine) (paths []string) {
	for _, line := range lines {
		if line.path != "" && !slices.Contains(paths, line.path) {
			paths = append(paths, line.path)
		}
	}
	return paths
}

// parseList accepts what editors make of the list: byte-order marks, UTF-16,
// any line ending, blank lines and stray spaces.
func parseList(raw []byte) ([]listLine, error) {
	decoded, _, err := transform.Bytes(textunicode.BOMOverride(transform.Nop), raw)
	if err != nil {
		return nil, fmt.Errorf("is not text: %w", err)
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(decoded))
	var lines []listLine
	for i, line := range strings.Split(strings.TrimRightFunc(text, isPadding), "\n") {
		path := strings.TrimFunc(line, isPadding)
		switch {
		case path == "" || path[0] == '#':
			path = ""
		case !utf8.ValidString(path) || strings.ContainsRune(path, 0):
			return nil, fmt.Errorf("is not UTF-8 text on line %d (%q)", i+1, line)
		case path[0] == '"':
			if path, err = strconv.Unquote(path); err != nil || path == "" {
				return nil, fmt.Errorf("has a badly quoted path on line %d (%s)", i+1, line)
			}
		}
		lines = append(lines, listLine{line, path})
	}
	if len(pathsOf(lines)) == 0 {
		return nil, errors.New("names no device")
	}
	return lines, nil
}

// isPadding includes the marks that joined files and DOS editors leave.
func isPadding(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\x1a' }

// lineFor returns the line that lists a path.
func (d Dir) lineFor(path string) string {
	path = d.portable(path)
	if strings.TrimFunc(path, isPadding) != path || path[0] == '#' || path[0] == '"' || strings.ContainsFunc(path, unicode.IsControl) {
		path = strconv.Quote(path)
	}
	return path + "\n"
}

// portable makes a path inside the directory relative, so that the directory
// can be moved or copied with its devices.
func (d Dir) portable(path string) string {
	if device.IsURI(path) {
		return path
	}
	for parent := filepath.Dir(path); parent != "/" && parent != "."; parent = filepath.Dir(parent) {
		if hostpath.SameFile(parent, string(d)) {
			return path[len(parent)+1:]
		}
	}
	return path
}

// writeList makes the named list anew.
func (l *Lock) writeList(name string, paths []string) error {
	text := listHeader
	for _, path := range paths {
		text += l.lineFor(path)
	}
	return l.replaceList(name, text)
}

// replaceList replaces the named list atomically and durably.
func (l *Lock) replaceList(name, text string) error {
	if err := l.replace(name, text, statefile.Options{}); err != nil {
		return fmt.Errorf("writing the device list: %w", err)
	}
	return nil
}

// editList adds the wanted paths that the list lacks, and takes out the unwanted
// one, if that is not "". Every other line stays, since a person may have written it.
func (l *Lock) editList(wanted []string, unwanted string) error {
	lines, err := l.readLines()
	if errors.Is(err, fs.ErrNotExist) {
		return l.writeList(listName, wanted)
	}
	if err != nil {
		return err
	}
	var text strings.Builder
	changed := false
	for _, line := range lines {
		if unwanted != "" && hostpath.SameFile(line.path, unwanted) {
			changed = true
		} else {
			text.WriteString(line.text + "\n")
		}
	}
	for _, path := range wanted {
		if !containsFile(pathsOf(lines), path) {
			changed = true
			text.WriteString(l.lineFor(path))
		}
	}
	if !changed {
		return nil
	}
	return l.replaceList(listName, text.String())
}

func containsFile(paths []string, path string) bool {
	return slices.ContainsFunc(paths, func(other string) bool { return other == path || hostpath.SameFile(other, path) })
}

// devicePaths returns the paths of the devices that are present, and have not left them.
func devicePaths(p *pool.Pool) (paths []string) {
	for _, info := range p.Devices() {
		if info.IsAtPath() {
			paths = append(paths, info.Path)
		}
	}
	return paths
}

// Unlist takes out of the list a path that is no longer a device of the pool.
func (l *Lock) Unlist(p *pool.Pool, path string) error { return l.editList(devicePaths(p), path) }

// record makes sure that the list names all the pool's devices. It erases
// nothing: its error names the lines that lead to no device of the pool.
func (l *Lock) record(p *pool.Pool) error {
	paths := devicePaths(p)
	if len(paths) < len(p.Devices()) {
		return nil // a line too many may be the only record of where a missing device was
	}
	if err := l.editList(paths, ""); err != nil {
		return err
	}
	listed, err := l.readList()
	if strays := slices.DeleteFunc(listed, func(path string) bool { return containsFile(paths, path) }); len(strays) > 0 {
		return fmt.Errorf("a line in %s does not add a device, so %s is not used: run `dedupvol device add` for it, or delete its line",
			l.file(listName), strings.Join(strays, ", "))
	}
	return err
}

// ListedPaths returns what the device list names, including devices that a degraded
// pool does without. It returns none if the list cannot be read.
func (d Dir) ListedPaths() []string {
	paths, _ := d.readList()
	return paths
}
