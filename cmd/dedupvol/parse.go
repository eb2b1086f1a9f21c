package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/suggest"
)

// commandLine is a line sorted into command, flags and arguments, which may come in any order.
type commandLine struct {
	command *command
	flags   flagValues
	args    []string
	// open is the flag that the next word would belong to, if any.
	open *option
}

// parse returns as much of the line as it could read, also with an error.
func (c *command) parse(words []string) (commandLine, error) {
	line := commandLine{command: c, flags: flagValues{}}
	needsValue, onlyArgs := false, false
	for _, word := range words {
		c := line.command
		isFlag := !onlyArgs && len(word) > 1 && word[0] == '-'
		switch {
		case needsValue && strings.HasPrefix(word, "--"):
			return line, errNoValue(line.open)
		case needsValue || line.open != nil && !isFlag:
			line.flags.add(*line.open, word)
			needsValue = false
		case isFlag && word == "--":
			onlyArgs, line.open = true, nil
		case isFlag:
			typed, value, hasValue := strings.Cut(word, "=")
			if line.open = c.flag(strings.TrimPrefix(typed[1:], "-")); line.open == nil {
				return line, usagef("there is no flag %s here%s", typed, suggest.Hint(typed, c.flagNames()))
			}
			isSwitch := line.open.placeholder() == ""
			if _, err := strconv.ParseBool(value); isSwitch && hasValue && err != nil {
				return line, usagef("--%s: %q is not true or false", line.open.name, value)
			}
			if needsValue = !hasValue && !isSwitch; hasValue {
				line.flags.add(*line.open, value)
			} else if isSwitch {
				line.flags.add(*line.open, "true")
			}
		case len(c.children) == 0:
			line.args = append(line.args, word)
		case word == "help" || word == "version" && c.parent == nil:
			line.flags[word] = []string{"true"}
		case c.child(word) != nil:
			line.command = c.child(word)
		default:
			return line, usagef("there is no command %q%s: choose from %s", word, suggest.Hint(word, c.childNames()), strings.Join(c.childNames(), ", "))
		}
		if line.open != nil && !needsValue && !line.open.isList {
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
	return pooldir.Locate(line.flags.String("pool"), p.getenv, os.Geteuid())
}

func errNoValue(f *option) error {
	return usagef("--%s needs a value, as in %s", f.name, f.synopsis())
}

func (line commandLine) execute(ctx context.Context, p process) error {
	c := line.command
	if line.flags.Bool("help") {
		_, err := io.WriteString(p.stdout, c.helpText())
		return err
	}
	for name := range line.flags {
		if c.flag(name) == nil { // it is a flag of the command's parent
			return usagef("there is no flag --%s here", name)
		}
	}
	in := &invocation{process: p, ctx: ctx, command: c, flags: line.flags, args: line.args}
	return in.run()
}

// check refuses whatever can be refused without looking at the pool.
func (in *invocation) check() error {
	c := in.command
	for i, arg := range in.args {
		placeholder := c.placeholder(i)
		if placeholder == "" {
			return usagef("%q is one argument too many", arg)
		}
		if err := checkValue(placeholder, arg); err != nil {
			return usageError{err}
		}
	}
	if fields := strings.Fields(c.args); len(in.args) < len(fields) && fields[len(in.args)][0] != '[' {
		return usagef("%s is missing", c.placeholder(len(in.args)))
	}
	for _, f := range c.allFlags() {
		if !in.flags.IsSet(f.name) && slices.Contains(c.required, f.name) {
			return usagef("%s is missing", f.synopsis())
		}
		values := in.flags[f.name]
		if !f.isList && !f.isRepeated {
			values = values[max(0, len(values)-1):] // the last one counts
		}
		for _, value := range values {
			if err := checkValue(f.placeholder(), value); err != nil {
				return usageError{fmt.Errorf("--%s: %w", f.name, err)}
			}
		}
	}
	return nil
}
