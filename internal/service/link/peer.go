package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"dedupvol/internal/service/pooldir"
)

const (
	// exitGrace is how long after a failure the command may take to say why, and to end.
	exitGrace = 3 * time.Second
	// exitNotFound is a shell's exit status for a program that it cannot find.
	exitNotFound = 127
)

// Peer is the running command that leads to the other pool.
type Peer struct {
	Ends
	// GreetingBytes were received before the protocol began.
	GreetingBytes int64
	// Protection is what the other side says of its pool.
	Protection Protection

	ownFirst  bool // this side opens its pool before the other does
	limit     time.Duration
	terminate context.CancelFunc
	ended     chan struct{}
	// These are set when ended is closed.
	exit     error
	messages messages
}

// Dial starts the place's command, and waits for `dedupvol remote` to answer. own is this
// side's pool, and limit bounds each wait. Each line of the command's standard error goes to
// said, except one that a failure quotes.
func Dial(ctx context.Context, place Place, own pooldir.Dir, limit time.Duration, said func(line string)) (*Peer, error) {
	words, err := place.commandLine()
	if err != nil {
		return nil, err
	}
	p := &Peer{limit: limit, ended: make(chan struct{}), messages: messages{said: said}}
	if err := p.start(words); err != nil {
		return nil, fmt.Errorf("cannot reach %s: %w", place, err)
	}
	var line string
	err = p.within(ctx, limit, func() (err error) {
		line, err = readGreeting(p.In)
		return err
	})
	var plainLine string
	if plainLine, p.Protection = splitGreeting(line); plainLine == greeting(own, Plain) {
		err = errors.New("that is this pool itself: name another, or copy a volume with `dedupvol snapshot clone`")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot replicate with %s: %w", place, p.Finish(ctx, err))
	}
	p.GreetingBytes, p.ownFirst = int64(len(line)), greeting(own, Plain) < plainLine
	return p, nil
}

func (p *Peer) start(words []string) error {
	near, stdin, stdout, err := pipes()
	if err != nil {
		return err
	}
	defer stdin.Close()
	defer stdout.Close()
	running, terminate := context.WithCancel(context.Background())
	p.Ends, p.terminate = near, terminate
	printed, stderr := io.Pipe()
	cmd := exec.CommandContext(running, words[0], words[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, stdout, stderr
	// These lead to this pool's key, which the other pool must neither get nor be refused for.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "DEDUPVOL_KEY_FILE=") || strings.HasPrefix(entry, "CREDENTIALS_DIRECTORY=")
	})
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = exitGrace
	if err := cmd.Start(); err != nil {
		terminate()
		near.Close()
		return err
	}
	go func() {
		// A shared ssh connection keeps standard error open after the command has ended.
		if err := cmd.Wait(); !errors.Is(err, exec.ErrWaitDelay) {
			p.exit = err
		}
		stderr.Close()
	}()
	go func() {
		defer close(p.ended)
		p.messages.read(printed)
	}()
	return nil
}

// Finish closes the link, and waits for the command to end. It returns the outcome of the
// run: failure, which may be nil, together with the command's own.
func (p *Peer) Finish(ctx context.Context, failure error) error {
	p.Close()
	defer p.terminate()
	defer p.messages.show()
	wait := p.limit // the other side may have its pool to close
	if failure != nil {
		wait = min(wait, exitGrace)
	}
	select {
	case <-p.ended:
		return p.explain(failure)
	case <-time.After(wait):
	case <-ctx.Done():
	}
	p.terminate()
	<-p.ended
	if failure == nil {
		return errors.Join(errors.New("the command that leads to the other side did not end, and was stopped"), ctx.Err())
	}
	return failure
}

func (p *Peer) explain(failure error) error {
	if p.exit == nil {
		return failure
	}
	ending := "the other side ended with " + p.exit.Error()
	if cause := p.messages.takeCause(); cause != "" {
		// When one side gives up, it tells the other why, so both end with the same words.
		if failure != nil && (strings.Contains(failure.Error(), cause) || strings.Contains(cause, failure.Error())) {
			return failure
		}
		ending += ": " + cause
	}
	if exit, ok := errors.AsType[*exec.ExitError](p.exit); ok && exit.ExitCode() == exitNotFound {
		ending += "; install dedupvol there, or give its path, as in exec:'ssh HOST /PATH/dedupvol remote'"
	}
	if failure == nil {
		return errors.New(ending)
	}
	return fmt.Errorf("%w; %s", failure, ending)
}
