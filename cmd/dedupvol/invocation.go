package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"dedupvol/internal/fault"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

// invocation is one run of a command.
type invocation struct {
	process
	ctx     context.Context
	command *command
	flags   *cli.Context
	args    []string
	client  *control.Client
}

func (in *invocation) run() error {
	if in.command.parent == nil && in.flags.Bool("version") {
		return printVersion(in)
	}
	if in.command.run == nil {
		fmt.Fprint(in.stderr, in.command.helpText())
		return fault.Newf(exitStatus(exitUsage), "a command is missing")
	}
	if err := in.check(); err != nil {
		return err
	}
	in.client = &control.Client{Waiting: in.waiting}
	in.client.Options.Logger = slog.New(slog.NewTextHandler(in.stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	if !in.command.poolless {
		var err error
		if in.client.Dir, err = pooldir.Locate(in.flags.String("pool"), in.getenv, os.Geteuid()); err != nil {
			return err
		}
		if err := in.provideKey(); err != nil {
			return err
		}
	}
	return errors.Join(in.pointToServicePool(in.command.run(in)), in.client.Release())
}

func (in *invocation) waiting(pid int) error {
	if feeds(pid, in.stdin) {
		return fmt.Errorf("process %d has the pool open and waits for this command to read its output: "+
			"start `dedupvol serve` so that both can run, or copy a volume with `dedupvol snapshot clone`", pid)
	}
	in.notef("waiting for process %d, which has the pool open", pid)
	return nil
}

// feeds reports whether a process writes to the pipe that input reads.
func feeds(pid int, input io.Reader) bool {
	f, ok := input.(*os.File)
	if !ok {
		return false
	}
	ours, err := f.Stat()
	theirs, _ := os.Stat(fmt.Sprintf("/proc/%d/fd/1", pid))
	return err == nil && ours.Mode().Type() == os.ModeNamedPipe && os.SameFile(ours, theirs)
}

// notef tells the user something that is not the result.
func (in *invocation) notef(format string, values ...any) {
	fmt.Fprintf(escaping{in.stderr}, "dedupvol: "+format+"\n", values...)
}

// call runs an operation on the pool, showing its progress if it has any.
func call[Q, R any](in *invocation, op control.Op[Q, R], request Q) (R, error) {
	meter := in.newMeter()
	defer meter.finish()
	return op.Call(in.ctx, in.client, request, meter.update)
}

// perform runs an operation and, if it succeeds, prints the result.
func perform[Q, R any](in *invocation, op control.Op[Q, R], request Q, text func(io.Writer, R)) error {
	result, err := call(in, op, request)
	if err != nil {
		return err
	}
	return emit(in, result, text)
}

func isTerminal[S any](stream S) bool {
	f, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// asks reports whether confirm would put its question.
func (in *invocation) asks() bool { return !in.flags.Bool("yes") && isTerminal(in.stdin) }

var errDeclined = errors.New("nothing was changed")

// confirm returns an error unless the user agrees, or is not to be asked.
func (in *invocation) confirm(format string, values ...any) error {
	if !in.asks() {
		return nil
	}
	// Other commands must not wait for the answer.
	if err := in.client.Release(); err != nil {
		return err
	}
	fmt.Fprintf(escaping{in.stderr}, format+" [y/N] ", values...)
	answer, err := bufio.NewReader(interruptible{in.ctx, in.stdin}).ReadString('\n')
	if err != nil {
		fmt.Fprintln(in.stderr)
	}
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
		return nil
	}
	return errDeclined
}

// interruptible lets a read from a terminal or a pipe end with a context. The
// read itself cannot be stopped, so after that its buffer must not be used.
type interruptible struct {
	ctx    context.Context
	reader io.Reader
}

func (r interruptible) Read(p []byte) (int, error) {
	var n int
	done := make(chan error, 1)
	go func() {
		var err error
		n, err = r.reader.Read(p)
		done <- err
	}()
	select {
	case err := <-done:
		return n, err
	case <-r.ctx.Done():
		return 0, r.ctx.Err()
	}
}
