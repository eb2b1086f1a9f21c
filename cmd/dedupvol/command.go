package main

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// command is the one description from which parsing, help, completion, the man
// pages and the reference are all made.
type command struct {
	name string
	// args are placeholders, such as "VOLUME@SNAPSHOT [FILE...]". They decide how
	// many arguments there are, and how each is checked and completed.
	args     string
	summary  string
	about    string
	examples []string
	flags    []cli.Flag
	required []string // flags that must be given
	poolless bool     // it needs no pool directory
	// streamsData, if set, reports whether a command line makes stdout a stream of data,
	// into which --json must not print a failure.
	streamsData func(p process, words []string) bool
	run         func(*invocation) error
	children    []*command
	parent      *command
}

func commands() *command {
	root := &command{
		name:    "dedupvol",
		summary: "Deduplicated thin volumes, served over NBD",
		about: "A pool stores each distinct 4 KiB block once, on files, block devices or NBD exports. " +
			"A command works both while `dedupvol serve` runs and while it does not, with these exceptions: " +
			"`attach` needs a running server, and `pool create`, `pool import` and `pool destroy` need it stopped.\n\n" +
			"Flags may stand before or after arguments. Sizes are powers of 1024: 10G, 10g, 10GiB, 10GB, 1.5T or plain bytes. " +
			"Results go to standard output, progress and logs to standard error. " +
			"A command that destroys data asks first on a terminal; in a script it does not.\n\n" +
			"The exit status is 0 when done, 1 on failure, 2 for wrong usage and 3 when damage was found.",
		examples: []string{"dedupvol serve --run 'nbdinfo \"$uri\"'", "dedupvol volume create vm --size 20G", "dedupvol help snapshot send"},
		flags:    []cli.Flag{switchFlag("version", "print the version")},
		children: []*command{
			serveCommand(), statusCommand(), poolCommand(), deviceCommand(), volumeCommand(), snapshotCommand(),
			replicateCommand(), remoteCommand(), accessCommand(), keyCommand(), attachCommand(), detachCommand(), migrateCommand(), ownersCommand(), defragCommand(), gcCommand(),
			checkCommand(), scrubCommand(), completionCommand(), manCommand(),
		},
	}
	for _, c := range root.all() {
		for _, child := range c.children {
			child.parent = c
		}
	}
	return root
}

func globalFlags() []cli.Flag {
	return []cli.Flag{
		textFlag("pool", "use the pool in `DIR` (default: $DEDUPVOL_POOL, else /var/lib/dedupvol for root and $XDG_DATA_HOME/dedupvol for others)"),
		textFlag("key-file", "open an encrypted pool with the key in `FILE` (default: $DEDUPVOL_KEY_FILE, else ask on a terminal); a running server needs none"),
		textFlag("key-command", "open it with the key that the shell `COMMAND` prints"),
		switchFlag("json", "print the result, or else the failure, as JSON"),
		&cli.BoolFlag{Name: "yes", Aliases: []string{"y"}, Usage: "do not ask before destroying data"},
		&cli.BoolFlag{Name: "quiet", Aliases: []string{"q"}, Usage: "show no progress"},
		&cli.BoolFlag{Name: "help", Aliases: []string{"h"}, Usage: "show help"},
	}
}

// all returns the command and those below it, parents first.
func (c *command) all() []*command {
	all := []*command{c}
	for _, child := range c.children {
		all = append(all, child.all()...)
	}
	return all
}

func (c *command) child(name string) *command {
	if i := slices.Index(c.childNames(), name); i >= 0 {
		return c.children[i]
	}
	return nil
}

func (c *command) childNames() []string {
	var names []string
	for _, child := range c.children {
		names = append(names, child.name)
	}
	return names
}

func (c *command) path() string {
	if c.parent == nil {
		return c.name
	}
	return c.parent.path() + " " + c.name
}

func (c *command) allFlags() []cli.Flag { return slices.Concat(c.flags, globalFlags()) }

func (c *command) flag(name string) cli.Flag {
	for _, f := range c.allFlags() {
		if slices.Contains(f.Names(), name) {
			return f
		}
	}
	return nil
}

func (c *command) flagNames() []string {
	var names []string
	for _, f := range c.allFlags() {
		names = append(names, "--"+f.Names()[0])
	}
	return names
}

func (c *command) synopsis() string {
	if c.run == nil {
		return c.path() + " COMMAND"
	}
	words := append([]string{c.path()}, strings.Fields(c.args)...)
	for _, f := range c.flags {
		if word := flagSynopsis(f); slices.Contains(c.required, f.Names()[0]) {
			words = append(words, word)
		} else {
			words = append(words, "["+word+"]")
		}
	}
	return strings.Join(words, " ")
}

// placeholder returns what the argument at an index stands for, without the
// marks for optional and repeated, or "" if there can be no such argument.
func (c *command) placeholder(index int) string {
	fields := strings.Fields(c.args)
	if index >= len(fields) && !strings.HasSuffix(strings.TrimSuffix(c.args, "]"), "...") {
		return ""
	}
	field := fields[min(index, len(fields)-1)]
	if field = strings.TrimSuffix(field, "..."); field[0] == '[' {
		field = field[1 : len(field)-1]
	}
	return strings.TrimSuffix(field, "...")
}
