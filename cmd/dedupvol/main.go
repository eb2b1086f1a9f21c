// Command dedupvol manages a pool of deduplicated thin volumes and serves them
// over NBD. This package turns flags into control operations, and their results
// into text or JSON.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"dedupvol/internal/host/coredump"
	"dedupvol/internal/host/freeze"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/server"
)

const (
	exitDone = iota
	exitFailed
	exitUsage
	exitDamage
)

// process is what a command sees of the world.
type process struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	getenv         func(string) string
	// beforeServing may replace the process with a fresh run of itself.
	beforeServing   func()
	forbidCoreDumps func()
	// serviceDefaults is the path of the file in which the systemd units find their settings.
	serviceDefaults string
	// stdoutUsed is set once the command has printed a result, or handed stdout to a child.
	stdoutUsed *bool
}

func main() {
	if len(os.Args) == 3 && os.Args[1] == freeze.KeeperArgument {
		freeze.Keep(os.Args[2], os.Stdin, os.Stdout)
		return
	}
	// A reader that goes away then gives an error, and the pool is closed properly.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	stopSignals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		stopSignals = append(stopSignals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), stopSignals...)
	context.AfterFunc(ctx, stop) // a second signal kills at once
	p := process{
		stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv,
		beforeServing: server.BecomeIOFlusher, forbidCoreDumps: coredump.Forbid, serviceDefaults: "/etc/default/dedupvol",
	}
	os.Exit(run(ctx, p, os.Args[1:]))
}

// run carries out a command line and returns the exit status.
func run(ctx context.Context, p process, words []string) int {
	p.stdoutUsed = new(bool)
	if status, handled := runHook(ctx, p, words); handled {
		return status
	}
	root := commands()
	line, err := root.parse(words)
	if len(words) > 0 && words[0] == completeArgument {
		err = complete(ctx, p, root, words[1:])
	} else if err == nil {
		err = line.execute(ctx, p)
	}
	if err != nil && wantsFailureAsJSON(p, line.command, words) {
		printFailure(p.stdout, err)
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	switch _, usage := errors.AsType[usageError](err); {
	case err == nil:
		return exitDone
	case usage:
		fmt.Fprintf(escaping{p.stderr}, "dedupvol: %v\nUsage: %s\nSee `%s --help`.\n", err, line.command.synopsis(), line.command.path())
		return exitUsage
	case errors.Is(err, errNoReader):
		return exitFailed
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		fmt.Fprintln(p.stderr, "dedupvol: interrupted")
		return exitFailed
	}
	fmt.Fprintf(escaping{p.stderr}, "dedupvol: %v\n", err)
	if errors.Is(err, pool.ErrDamaged) {
		return exitDamage
	}
	return exitFailed
}

// usageError is a command line that could not be right for any pool.
type usageError struct{ error }

func usagef(format string, values ...any) error { return usageError{fmt.Errorf(format, values...)} }

// exitStatus ends the program without a message.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// damageError is a report of damage, from a command that itself went well.
type damageError string

func (e damageError) Error() string { return string(e) }
func (damageError) Unwrap() error   { return pool.ErrDamaged }
