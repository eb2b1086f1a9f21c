package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/suggest"
)

// commandLine is a line sorted into command, flags and arguments. The flag
// parser stops at the first argument, so it is given the flags first.
type commandLine struct {
	command *command
	flags   []string // each one word: --name or --name=value
	args    []string
	// open is the flag that the next word would belong to, if any.
	open cli.Flag
}

// parse returns as much of the line as it could read, also with an error.
func (c *command) parse(words []string) (commandLine, error) {
	line := commandLine{command: c}
	needsValue, onlyArgs := false, false
	for _, word := range words {
		c := line.command
		isFlag := !onlyArgs && len(word) > 1 && word[0] == '-'
		switch {
		case needsValue && strings.HasPrefix(word, "--"):
			return line, errNoValue(line.open)
		case needsValue || line.open != nil && !isFlag:
			line.flags = append(line.flags, "--"+line.open.Names()[0]+"="+word)
			needsValue = false
		case isFlag && word == "--":
			onlyArgs, line.open = true, nil
		case isFlag:
			typed, value, hasValue := strings.Cut(word, "=")
			if line.open = c.flag(strings.TrimPrefix(typed[1:], "-")); line.open == nil {
				return line, usagef("there is no flag %s here%s", typed, suggest.Hint(typed, c.flagNames()))
			}
			name := "--" + line.open.Names()[0]
			if needsValue = !hasValue && flagPlaceholder(line.open) != ""; hasValue {
				line.flags = append(line.flags, name+"="+value)
			} else if !needsValue {
				line.flags = append(line.flags, name)
			}
		case len(c.children) == 0:
			line.args = append(line.args, word)
		case word == "help" || word == "version" && c.parent == nil:
			line.flags = append(line.flags, "--"+word)
		case c.child(word) != nil:
			line.command = c.child(word)
		default:
			return line, usagef("there is no command %q%s: choose from %s", word, suggest.Command(word, c.childNames()), strings.Join(c.childNames(), ", "))
		}
		if !needsValue && !isList(line.open) {
			line.open = nil
		}
	}
	if needsValue {
		return line, errNoValue(line.open)
	}
	return line, nil
}

// poolDir returns the pool directory that the line means, without running it.
func (line commandLine) poolDir(p process) (pooldir.Dir, error) {
	return pooldir.Locate(line.poolFlag(), p.getenv, os.Geteuid())
}

// poolFlag returns the value of the last --pool, or "".
func (line commandLine) poolFlag() (given string) {
	for _, f := range line.flags {
		if dir, ok := strings.CutPrefix(f, "--pool="); ok {
			given = dir
		}
	}
	return given
}

func errNoValue(f cli.Flag) error {
	return usagef("--%s needs a value, as in %s", f.Names()[0], flagSynopsis(f))
}

func (line commandLine) execute(ctx context.Context, p process) error {
	c := line.command
	if slices.Contains(line.flags, "--help") {
		_, err := io.WriteString(p.stdout, c.helpText())
		return err
	}
	var result error
	app := cli.App{
		Name: c.path(), Flags: c.allFlags(), HideHelp: true, HideVersion: true, Writer: io.Discard, ErrWriter: io.Discard,
		// The result goes round the library, which would exit on some errors.
		Action: func(flags *cli.Context) error {
			in := &invocation{process: p, ctx: ctx, command: c, flags: flags, args: line.args}
			result = in.run()
			return nil
		},
	}
	if err := app.RunContext(ctx, append([]string{c.name}, line.flags...)); err != nil {
		return usageError{errors.New(strings.Replace(err.Error(), " -", " --", 1))}
	}
	return result
}

// check refuses whatever can be refused without looking at the pool.
func (in *invocation) check() error {
	c := in.command
	for i, arg := range in.args {
		placeholder := c.placeholder(i)
		if placeholder == "" {
			return usagef("%q is one argument too many", arg)
		}
		if placeholder == "VOLUME[@NAME]" && in.flags.Bool("all") && strings.HasPrefix(arg, "@") {
			placeholder, arg = "NAME", arg[1:] // --all stands for the volumes
		}
		if err := checkValue(placeholder, arg); err != nil {
			return usageError{err}
		}
	}
	if fields := strings.Fields(c.args); len(in.args) < len(fields) && fields[len(in.args)][0] != '[' {
		return usagef("%s is missing", c.placeholder(len(in.args)))
	}
	for _, f := range c.allFlags() {
		name, placeholder := f.Names()[0], flagPlaceholder(f)
		if !in.flags.IsSet(name) && slices.Contains(c.required, name) {
			return usagef("%s is missing", flagSynopsis(f))
		}
		if !in.flags.IsSet(name) || placeholder == "" {
			continue
		}
		values := []string{in.flags.String(name)}
		if isList(f) {
			values = in.flags.StringSlice(name)
		}
		for _, value := range values {
			if err := checkValue(placeholder, value); err != nil {
				return usageError{fmt.Errorf("--%s: %w", name, err)}
			}
		}
	}
	return nil
}
