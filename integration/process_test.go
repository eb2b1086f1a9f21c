package integration

import (
	"bytes"
	"encoding/json"
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience turns a hang into a failure. It says nothing about speed.
const patience = 5 * time.Minute

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// scratch is like t.TempDir, but short enough to hold Unix sockets.
func scratch(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "dv")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// output collects what a process prints, and may be read while it runs.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// A process ends with its test, and so do its children.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdout, stderr output
	done           chan struct{}
}

func start(t *testing.T, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if cmd.Dir == "" {
		cmd.Dir = os.TempDir()
	}
	cmd.Stderr = &p.stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.WaitDelay = 5 * time.Second
	if err := cmd.Start(); errors.Is(err, exec.ErrNotFound) {
		t.Fatalf("%v: run `make deps`", err)
	} else {
		must(t, err)
	}
	go func() {
		defer close(p.done)
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
	}()
	t.Cleanup(p.kill)
	return p
}

func (p *process) running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

func (p *process) kill() {
	if p.running() {
		_ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL) // fails only if it has just ended
		<-p.done
	}
}

func (p *process) printed() string { return p.stdout.String() + p.stderr.String() }

func (p *process) wait() (status int) {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(patience):
		_ = p.cmd.Process.Signal(syscall.SIGQUIT) // a Go program answers with its stacks
		time.Sleep(time.Second)
		p.t.Fatalf("%s hangs\n%s", p.cmd, p.printed())
	}
	return p.cmd.ProcessState.ExitCode()
}

// exits waits for the given exit status and returns standard output.
func (p *process) exits(want int) string {
	p.t.Helper()
	if got := p.wait(); got != want {
		p.t.Fatalf("%s: exit status %d, want %d\n%s", p.cmd, got, want, p.printed())
	}
	return p.stdout.String()
}

// fails waits for a failure whose message holds all the given words.
func (p *process) fails(words ...string) {
	p.t.Helper()
	if p.wait() == 0 {
		p.t.Fatalf("%s succeeded, want a failure\n%s", p.cmd, p.printed())
	}
	wantWords(p.t, p.printed(), words...)
}

// await polls until ready, and fails if the process ends first.
func (p *process) await(what string, ready func() bool) {
	p.t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		alive := p.running()
		if ready() {
			return
		}
		if !alive || time.Now().After(deadline) {
			p.t.Fatalf("%s: waited in vain for %s\n%s", p.cmd, what, p.printed())
		}
		time.Sleep(pause)
	}
}

func (p *process) awaitSocket(path string) {
	p.t.Helper()
	p.await(path, func() bool {
		conn, err := net.Dial("unix", path)
		return err == nil && conn.Close() == nil
	})
}

func launch(t *testing.T, name string, args ...string) *process {
	t.Helper()
	return start(t, exec.Command(name, args...))
}

// run returns the standard output of a command that must succeed.
func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	return launch(t, name, args...).exits(0)
}

func wantWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(strings.ToLower(text), strings.ToLower(word)) {
			t.Errorf("no %q in:\n%s", word, text)
		}
	}
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return value
}

func absolute(t *testing.T, path string) string {
	t.Helper()
	path, err := filepath.Abs(path)
	must(t, err)
	return path
}

// loopbackAddress returns a TCP address that was free a moment ago.
func loopbackAddress(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

func (p *process) signal(signal syscall.Signal) {
	p.t.Helper()
	must(p.t, p.cmd.Process.Signal(signal))
}

// converse starts a program and returns pipes to its standard input and from its standard output.
func converse(t *testing.T, cmd *exec.Cmd) (p *process, to, from *os.File) {
	t.Helper()
	stdin, to, err := os.Pipe()
	must(t, err)
	defer stdin.Close()
	from, stdout, err := os.Pipe()
	must(t, err)
	defer stdout.Close()
	t.Cleanup(func() { to.Close(); from.Close() })
	cmd.Stdin, cmd.Stdout = stdin, stdout
	return start(t, cmd), to, from
}

func wantCount(t *testing.T, text, words string, want int) {
	t.Helper()
	if got := strings.Count(text, words); got != want {
		t.Errorf("%q appears %d times, want %d, in:\n%s", words, got, want, text)
	}
}
