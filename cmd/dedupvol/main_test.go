package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/service/server"
	"dedupvol/internal/store/nbdclient"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	// asProgram makes the test binary act as dedupvol, for tests of signals.
	asProgram = "DEDUPVOL_TEST_AS_PROGRAM"
)

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	// A pool that lacks a block device must not search the host's disks for it.
	if err := os.Setenv("DEDUPVOL_DEVICE_DIR", os.DevNull); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// rig is a scratch directory with a pool directory in it.
type rig struct {
	*testing.T
	root, dir string
	env       map[string]string
}

func newRig(t *testing.T) *rig {
	root, err := os.MkdirTemp("", "dv") // t.TempDir can be too long for a socket
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(root) })
	dir := filepath.Join(root, "pool")
	return &rig{t, root, dir, map[string]string{"DEDUPVOL_POOL": dir}}
}

// newPool adds a pool of two devices, which must pass its check in the end.
func newPool(t *testing.T) *rig {
	r := newRig(t)
	r.ok("pool", "create", "--size", "64M", r.path("a"), r.path("b"))
	t.Cleanup(func() { r.ok("check") })
	return r
}

func bothWays(t *testing.T, test func(*rig)) {
	t.Run("offline", func(t *testing.T) { test(newPool(t)) })
	t.Run("served", func(t *testing.T) {
		r := newPool(t)
		r.serve()
		test(r)
	})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r *rig) path(name string) string { return filepath.Join(r.root, name) }

// logBuffer may be written by several goroutines, as a real standard error may.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

type outcome struct {
	status         int
	stdout, stderr string
}

func (r *rig) process(stdin io.Reader, stdout, stderr io.Writer) process {
	return process{stdin: stdin, stdout: stdout, stderr: stderr, getenv: func(name string) string { return r.env[name] }}
}

func (r *rig) runWith(ctx context.Context, stdin io.Reader, words ...string) outcome {
	var stdout, stderr logBuffer
	status := run(ctx, r.process(stdin, &stdout, &stderr), words)
	return outcome{status, stdout.String(), stderr.String()}
}

func (r *rig) run(words ...string) outcome {
	return r.runWith(context.Background(), strings.NewReader(""), words...)
}

func (r *rig) expect(o outcome, status int, phrase string) {
	r.Helper()
	if o.status != status || !strings.Contains(o.stderr, phrase) {
		r.Fatalf("status %d, stderr %q; want %d and %q", o.status, o.stderr, status, phrase)
	}
}

func (r *rig) ok(words ...string) string {
	r.Helper()
	o := r.run(words...)
	if o.status != exitDone {
		r.Fatalf("%q: status %d\n%s%s", words, o.status, o.stdout, o.stderr)
	}
	return o.stdout
}

func (r *rig) fails(status int, phrase string, words ...string) {
	r.Helper()
	r.expect(r.run(words...), status, phrase)
}

func (r *rig) contains(text string, phrases ...string) {
	r.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			r.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}

func (r *rig) absent(path string) {
	r.Helper()
	if _, err := os.Lstat(path); err == nil {
		r.Errorf("%s exists", path)
	}
}

func parse[T any](r *rig, text string) (result T) {
	r.Helper()
	must(r, json.Unmarshal([]byte(text), &result))
	return result
}

func decode[T any](r *rig, words ...string) T {
	r.Helper()
	return parse[T](r, r.ok(append(words, "--json")...))
}

type served struct {
	server.Addresses
	stop func()
}

// serve runs a server until stop or the test's end.
func (r *rig) serve(flags ...string) served {
	r.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	output, stdout := io.Pipe()
	var log logBuffer
	status := make(chan int, 1)
	go func() {
		status <- run(ctx, r.process(nil, stdout, &log), append([]string{"serve", "--json"}, flags...))
		stdout.Close()
	}()
	s := served{stop: sync.OnceFunc(func() {
		cancel()
		if status := <-status; status != exitDone {
			r.Errorf("serve: status %d\n%s", status, &log)
		}
	})}
	r.Cleanup(s.stop)
	must(r, json.NewDecoder(output).Decode(&s.Addresses))
	go func() { _, _ = io.Copy(io.Discard, output) }()
	return s
}

// spawn starts dedupvol as a process of its own, and returns its first line.
func (r *rig) spawn(words ...string) (*exec.Cmd, string) {
	r.Helper()
	child := r.program(words...)
	stdout, err := child.StdoutPipe()
	must(r, err)
	must(r, child.Start())
	r.Cleanup(func() {
		_ = child.Process.Kill()
		_ = child.Wait()
	})
	line, err := bufio.NewReader(stdout).ReadString('\n')
	must(r, err)
	return child, line
}

func (r *rig) program(words ...string) *exec.Cmd {
	child := exec.Command(os.Args[0], words...)
	child.Env = append(os.Environ(), asProgram+"=1")
	for name, value := range r.env {
		child.Env = append(child.Env, name+"="+value)
	}
	return child
}

func (r *rig) tool(name string, arguments ...string) string {
	r.Helper()
	output, err := exec.Command(name, arguments...).CombinedOutput()
	if err != nil {
		r.Fatalf("%s %q: %v\n%s", name, arguments, err, output)
	}
	return string(output)
}

func (r *rig) uri(export string) string {
	return hostpath.SocketURI(pooldir.Dir(r.dir).NBDSocket(), export, false)
}

func (r *rig) dial(export string) *nbdclient.Client {
	r.Helper()
	client, err := nbdclient.Dial(context.Background(), r.uri(export))
	must(r, err)
	r.Cleanup(func() { client.Close() })
	return client
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func (r *rig) file(name string, data []byte) string {
	r.Helper()
	must(r, os.WriteFile(r.path(name), data, 0o600))
	return r.path(name)
}

func (r *rig) read(path string) []byte {
	r.Helper()
	data, err := os.ReadFile(path)
	must(r, err)
	return data
}

func (r *rig) put(volume string, data []byte) {
	r.Helper()
	r.expect(r.runWith(context.Background(), bytes.NewReader(data), "volume", "import", volume, "-"), exitDone, "")
}

func (r *rig) holds(export string, want []byte) {
	r.Helper()
	if got := r.ok("volume", "export", export, "-"); got != string(want) {
		r.Fatalf("%s holds other bytes (%d of them; want %d)", export, len(got), len(want))
	}
}
