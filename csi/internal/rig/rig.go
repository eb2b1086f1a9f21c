// Package rig starts the real programs for the driver's tests and benchmarks.
package rig

import (
	"bytes"
	"cmp"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	"dedupvol/csi/internal/service"
)

// The variables that name programs to test, in place of ones built from this tree.
const (
	ServerVariable = "DEDUPVOL_TEST_BINARY"
	DriverVariable = "DEDUPVOL_CSI_TEST_BINARY"
)

// patience only turns a hang into a failure.
const patience = 3 * time.Minute

// Main is a TestMain. It first builds the programs of those variables that are not set.
func Main(m *testing.M, variables ...string) {
	dir, err := os.MkdirTemp("", "dedupvol-csi")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	for _, variable := range variables {
		if err := build(variable, dir); err != nil {
			panic(err)
		}
	}
	m.Run()
}

func build(variable, dir string) error {
	if os.Getenv(variable) != "" {
		return nil
	}
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return err
	}
	module, program := filepath.Dir(strings.TrimSpace(string(goMod))), "dedupvol-csi"
	if variable == ServerVariable {
		module, program = filepath.Dir(module), "dedupvol"
	}
	command := exec.Command("go", "build", "-trimpath", "-o", dir, "./cmd/"+program)
	command.Dir, command.Env = module, append(os.Environ(), "CGO_ENABLED=0") // as the Makefile builds, so that the cache serves
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("building %s: %w\n%s", program, err, output)
	}
	return os.Setenv(variable, filepath.Join(dir, program))
}

// Dir returns a directory that lasts as long as the test, with a path short enough for sockets.
func Dir(t testing.TB, parent string) string {
	dir, err := os.MkdirTemp(parent, "csi")
	Must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// Must ends the test if there is an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Await polls until done.
func Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline, pause := time.Now().Add(patience), time.Millisecond; !done(); pause = min(2*pause, 300*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
		time.Sleep(pause)
	}
}

// Run returns the standard output of a command that must succeed.
func Run(t testing.TB, name string, arguments ...string) string {
	t.Helper()
	var complaint bytes.Buffer
	command := exec.Command(name, arguments...)
	command.Stderr = &complaint
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", command, err, output, &complaint)
	}
	return string(output)
}

// Process is a program that runs until it is killed, or the test ends.
type Process struct {
	t       testing.TB
	command *exec.Cmd
	log     string
	ended   chan struct{}
}

// Start starts a program. If the test fails, it shows the end of what that printed.
func Start(t testing.TB, command *exec.Cmd) *Process {
	t.Helper()
	log, err := os.CreateTemp("", "log")
	Must(t, err)
	defer log.Close()
	p := &Process{t, command, log.Name(), make(chan struct{})}
	command.Stdout, command.Stderr = log, log
	Must(t, command.Start())
	go func() {
		_ = command.Wait() // most are killed
		close(p.ended)
	}()
	t.Cleanup(func() {
		if p.Stop(syscall.SIGKILL); t.Failed() {
			lines := strings.Split(p.Log(), "\n")
			t.Logf("%s printed:\n%s", filepath.Base(command.Path), strings.Join(lines[max(0, len(lines)-25):], "\n"))
		}
		os.Remove(p.log)
	})
	return p
}

// Log returns what the program has printed.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log) // it is gone after the test
	return string(text)
}

// Stop sends a signal, and returns the exit status.
func (p *Process) Stop(signal syscall.Signal) int {
	_ = p.command.Process.Signal(signal) // it may have ended
	<-p.ended
	return p.command.ProcessState.ExitCode()
}

func (p *Process) mustBeRunning() {
	p.t.Helper()
	select {
	case <-p.ended:
		p.t.Fatalf("%s has ended", p.command)
	default:
	}
}

// AwaitSocket waits until the program listens at a path.
func (p *Process) AwaitSocket(path string) {
	p.t.Helper()
	Await(p.t, path, func() bool {
		p.mustBeRunning()
		conn, err := net.Dial("unix", path)
		return err == nil && conn.Close() == nil
	})
}

// Pool is a pool and its server.
type Pool struct {
	t      testing.TB
	Dir    string
	Server *Process
}

// NewPool makes a pool in a directory and serves it. Without a device it gets a sparse file.
func NewPool(t testing.TB, dir, device string) *Pool {
	t.Helper()
	p := &Pool{t: t, Dir: filepath.Join(dir, "pool")}
	arguments := []string{"pool", "create", cmp.Or(device, filepath.Join(dir, "device"))}
	if device == "" {
		arguments = append(arguments, "--size", "1G")
	}
	p.Run(arguments...)
	p.Serve()
	return p
}

// PoolAt returns the pool of a directory, which it neither makes nor serves.
func PoolAt(t testing.TB, dir string) *Pool { return &Pool{t: t, Dir: dir} }

// Serve starts the pool's server.
func (p *Pool) Serve(flags ...string) {
	p.t.Helper()
	server := Start(p.t, exec.Command(os.Getenv(ServerVariable), append([]string{"serve", "--pool", p.Dir}, flags...)...))
	p.t.Cleanup(func() { server.Stop(syscall.SIGTERM) }) // a killed one would leave its tail in /dev/shm
	p.Server = server
	Await(p.t, "the server", func() bool {
		server.mustBeRunning()
		_, err := service.Client{Dir: p.Dir}.Find(p.t.Context(), "v")
		return err == nil || service.CodeOf(err) == service.Locked
	})
}

// Run runs a command of dedupvol on the pool.
func (p *Pool) Run(arguments ...string) string {
	p.t.Helper()
	return Run(p.t, os.Getenv(ServerVariable), append(arguments, "--pool", p.Dir)...)
}

// DriverCommand returns the command line of a driver for the pool.
func (p *Pool) DriverCommand(socket string, flags ...string) *exec.Cmd {
	return exec.Command(os.Getenv(DriverVariable), append([]string{"--endpoint", "unix://" + socket, "--node-id", "node1", "--pool", p.Dir}, flags...)...)
}

// Client calls a driver.
type Client struct {
	csi.IdentityClient
	csi.ControllerClient
	csi.NodeClient
}

// Dial returns a client that follows the driver through its restarts.
func Dial(t testing.TB, socket string) Client {
	soon := grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1, MaxDelay: 50 * time.Millisecond}, MinConnectTimeout: patience}
	conn, err := grpc.NewClient("unix://"+socket, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(soon), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	Must(t, err)
	t.Cleanup(func() { conn.Close() })
	return Client{csi.NewIdentityClient(conn), csi.NewControllerClient(conn), csi.NewNodeClient(conn)}
}
