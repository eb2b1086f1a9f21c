package main

import (
	"fmt"
	"io"
	"runtime/debug"
	"strings"

	"github.com/urfave/cli/v2"
)

// version is set by the linker in a release.
var version string

const helpWidth = 100

func versionText() string {
	if info, ok := debug.ReadBuildInfo(); version == "" && ok {
		return info.Main.Version
	}
	return version
}

func printVersion(in *invocation) error {
	type release struct {
		Version string `json:"version"`
	}
	return emit(in, release{versionText()}, func(w io.Writer, r release) { fmt.Fprintln(w, "dedupvol", r.Version) })
}

// entry is a term with its explanation.
type entry struct{ term, text string }

func flagEntries(flags []cli.Flag) []entry {
	var entries []entry
	for _, f := range flags {
		term := flagSynopsis(f)
		for _, alias := range f.Names()[1:] {
			term += ", -" + alias
		}
		entries = append(entries, entry{term, strings.ReplaceAll(flagUsage(f), "`", "")})
	}
	return entries
}

func (c *command) childEntries() []entry {
	var entries []entry
	for _, child := range c.children {
		entries = append(entries, entry{child.name, child.summary})
	}
	return entries
}

func (c *command) helpText() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s.\n\nUsage:\n  %s\n", c.summary, wrap(c.synopsis(), 2, 6))
	if c.about != "" {
		fmt.Fprintf(&b, "\n%s\n", wrap(c.about, 0, 0))
	}
	list := func(title string, entries []entry) {
		width := 0
		for _, e := range entries {
			width = max(width, len(e.term))
		}
		if len(entries) > 0 {
			fmt.Fprintf(&b, "\n%s:\n", title)
		}
		for _, e := range entries {
			fmt.Fprintf(&b, "  %-*s  %s\n", width, e.term, wrap(e.text, width+4, width+4))
		}
	}
	list("Commands", c.childEntries())
	list("Flags", flagEntries(c.flags))
	list("Flags of every command", flagEntries(globalFlags()))
	fmt.Fprintf(&b, "\nExamples:\n  %s\n", strings.Join(c.examples, "\n  "))
	return b.String()
}

// wrap breaks text that starts in a column, and indents the lines that follow.
func wrap(text string, column, indent int) string {
	paragraphs := strings.Split(text, "\n")
	for i, paragraph := range paragraphs {
		var b strings.Builder
		for j, word := range strings.Fields(paragraph) {
			if j > 0 && column+1+len(word) > helpWidth {
				b.WriteString("\n" + strings.Repeat(" ", indent))
				column = indent
			} else if j > 0 {
				b.WriteByte(' ')
				column++
			}
			b.WriteString(word)
			column += len(word)
		}
		paragraphs[i], column = b.String(), 0
	}
	return strings.Join(paragraphs, "\n")
}
