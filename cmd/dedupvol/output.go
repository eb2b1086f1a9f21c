package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf8"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

// errNoReader means that the output's reader has left, as `head` does.
var errNoReader = errors.New("standard output is closed")

// results is standard output.
type results struct{ process }

func (r results) Write(p []byte) (int, error) {
	*r.stdoutUsed = true
	n, err := r.stdout.Write(p)
	if errors.Is(err, syscall.EPIPE) {
		err = errNoReader
	}
	return n, err
}

// escaping writes text whose control characters, but for tabs and newlines, are escaped.
// The text may come from another user's server, and must not command the terminal. The
// escapes are JSON's, so JSON keeps its meaning. Each write must hold whole characters.
type escaping struct{ io.Writer }

func (e escaping) Write(p []byte) (int, error) {
	isUnsafe := func(r rune) bool { return unicode.IsControl(r) && r != '\t' && r != '\n' }
	text := p
	if bytes.ContainsFunc(p, isUnsafe) {
		text = nil
		for _, r := range string(p) {
			if isUnsafe(r) {
				text = fmt.Appendf(text, `\u%04x`, r)
			} else {
				text = utf8.AppendRune(text, r)
			}
		}
	}
	if _, err := e.Writer.Write(text); err != nil {
		return 0, err
	}
	return len(p), nil
}

// emit prints a command's result, as JSON or as text whose tabs are aligned.
func emit[R any](in *invocation, result R, text func(io.Writer, R)) error {
	// Close the pool first: the result is then durable, and a pager cannot keep the pool locked.
	if in.client != nil {
		if err := in.client.Release(); err != nil {
			return err
		}
	}
	out := bufio.NewWriter(results{in.process})
	if in.flags.Bool("json") {
		if err := writeJSON(out, result); err != nil {
			return err
		}
		return out.Flush()
	}
	table := tabwriter.NewWriter(escaping{out}, 0, 0, 2, ' ', 0)
	text(table, result)
	if err := table.Flush(); err != nil {
		return err
	}
	return out.Flush()
}

func writeJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(escaping{w})
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// emitStream prints items as they come: as a JSON array, or under a header. If
// produce fails the array stays open, so that no parser takes it for whole.
func emitStream[T any](in *invocation, header string, line func(T) string, produce func(each func(T) error) error) error {
	out := bufio.NewWriterSize(results{in.process}, 64<<10)
	before, between, after, empty := header+"\n", "\n", "\n", header+"\n"
	render := func(item T) ([]byte, error) { return []byte(line(item)), nil }
	if in.flags.Bool("json") {
		before, between, after, empty = "[\n  ", ",\n  ", "\n]\n", "[]\n"
		render = func(item T) ([]byte, error) { return json.Marshal(item) }
	}
	last := empty
	err := produce(func(item T) error {
		text, err := render(item)
		if err == nil {
			_, err = fmt.Fprintf(escaping{out}, "%s%s", before, text)
		}
		before, last = between, after
		return err
	})
	if err != nil {
		out.Flush()
		return err
	}
	fmt.Fprint(out, last)
	return out.Flush()
}

// row writes one line of a table.
func row(w io.Writer, cells ...string) { fmt.Fprintln(w, strings.Join(cells, "\t")) }

func bytesText(bytes int64) string { return fault.Size(bytes).String() }

func timeText(t time.Time) string { return t.Local().Format(time.DateTime) }

// pathText quotes a path that would upset a table or a terminal.
func pathText(path string) string {
	if path == "" {
		return "-"
	}
	if strings.ContainsFunc(path, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(path)
	}
	return path
}

func count[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func percent(part, whole int64) int {
	if whole <= 0 {
		return 0
	}
	return int(100 * min(1, max(0, float64(part)/float64(whole))))
}

func fillBar(part, whole int64) string {
	const width = 20
	filled := percent(part, whole) * width / 100
	return fmt.Sprintf("[%s%s] %3d%%", strings.Repeat("#", filled), strings.Repeat("-", width-filled), percent(part, whole))
}

func ownerName(o pool.Owner) string {
	return control.Export{Volume: o.Volume, Snapshot: o.Snapshot}.String()
}

func printDamage(w io.Writer, damage []pool.Owner) {
	if len(damage) > 0 {
		row(w, "\nDAMAGED", "OFFSET", "LENGTH", "DEVICE", "DEVICE OFFSET")
	}
	for _, o := range damage {
		fmt.Fprintf(w, "%s\t%d\t%d\t%s\t%d\n", ownerName(o), o.Offset, o.Length, o.Device, o.DeviceOffset)
	}
}
