package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
)

func manCommand() *command {
	return &command{
		name: "man", args: "DIR", summary: "Write the man pages into a directory", poolless: true,
		about:    "The pages are dedupvol.8 and one for each command, such as dedupvol-snapshot.8.",
		examples: []string{"dedupvol man /usr/local/share/man/man8"},
		run:      writeManPages,
	}
}

func writeManPages(in *invocation) error {
	if err := os.MkdirAll(in.args[0], 0o755); err != nil {
		return err
	}
	root := in.command.parent
	var paths []string
	for _, c := range append([]*command{root}, root.children...) {
		path := filepath.Join(in.args[0], c.pageName()+".8")
		if err := os.WriteFile(path, md2man.Render([]byte(c.manPage())), 0o644); err != nil {
			return err
		}
		paths = append(paths, path)
	}
	return emit(in, paths, func(w io.Writer, paths []string) { fmt.Fprintln(w, strings.Join(paths, "\n")) })
}

func (c *command) pageName() string { return strings.ReplaceAll(c.path(), " ", "-") }

// manPage returns a page's source, in Markdown.
func (c *command) manPage() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%% %q 8 \"\" \"dedupvol %s\" \"System Administration\"\n\n", strings.ToUpper(c.pageName()), versionText())
	fmt.Fprintf(&b, "# NAME\n\n%s - %s\n\n# DESCRIPTION\n\n%s", c.pageName(), c.summary, c.markdown(definitions))
	seeAlso := []string{"**dedupvol**(8)"}
	if c.parent == nil {
		seeAlso = nil
		fmt.Fprintf(&b, "# COMMANDS\n\n%s", definitions(c.childEntries()))
		for _, child := range c.children {
			seeAlso = append(seeAlso, "**"+child.pageName()+"**(8)")
		}
	} else {
		for _, child := range c.children {
			fmt.Fprintf(&b, "### %s\n\n%s", child.path(), child.markdown(definitions))
		}
	}
	fmt.Fprintf(&b, "# FLAGS OF EVERY COMMAND\n\n%s# SEE ALSO\n\n%s\n", definitions(flagEntries(globalFlags())), strings.Join(seeAlso, ", "))
	return b.String()
}

func definitions(entries []entry) string {
	var b strings.Builder
	for _, e := range entries {
		fmt.Fprintf(&b, "**%s**\n: %s\n\n", e.term, e.text)
	}
	return b.String()
}

// markdown describes the command alone, with its flags laid out by list.
func (c *command) markdown(list func([]entry) string) string {
	text := fmt.Sprintf("```\n%s\n```\n\n%s\n\n", wrap(c.synopsis(), 0, 4), strings.TrimSpace(c.summary+". "+c.about))
	if len(c.flags) > 0 {
		text += list(flagEntries(c.flags))
	}
	return text + fmt.Sprintf("For example:\n\n```\n%s\n```\n\n", strings.Join(c.examples, "\n"))
}
