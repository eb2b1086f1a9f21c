package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/nbdclient"
)

// server is an NBD server with a directory of its own.
type server struct {
	*bench
	binary    string // the build of dedupvol that it was made with
	dir       string
	command   []string
	process   *exec.Cmd
	metrics   string
	peakBytes float64 // resident, over all its runs
}

func (b *bench) newServer() *server {
	s := &server{bench: b, binary: b.binary, dir: must(os.MkdirTemp(b.dir, "s"))}
	b.undo = append(b.undo, func() { s.stop(syscall.SIGKILL) })
	return s
}

func (s *server) path(name string) string { return filepath.Join(s.dir, name) }

func (s *server) uri(export string) string {
	return "nbd+unix:///" + export + "?socket=" + s.path("nbd.sock")
}

// start returns once the server takes connections.
func (s *server) start(command ...string) {
	if command != nil {
		s.command = command
	}
	_ = os.Remove(s.path("nbd.sock"))
	s.process = exec.Command(s.command[0], s.command[1:]...)
	s.process.Stderr = os.Stderr
	s.process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(s.process.Start())
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		if _, err := os.Stat(s.path("nbd.sock")); err == nil {
			return
		} else if time.Now().After(deadline) {
			check(fmt.Errorf("%s did not start: %w", s.command[0], err))
		}
	}
}

// peak returns the most memory that the server has had resident.
func (s *server) peak() float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.process.Process.Pid))
	if m := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status); m != nil {
		s.peakBytes = max(s.peakBytes, must(strconv.ParseFloat(string(m[1]), 64))*kib)
	}
	return s.peakBytes
}

func (s *server) stop(signal syscall.Signal) {
	if s.process != nil && s.process.Process != nil {
		s.peak()
		_ = s.process.Process.Signal(signal)
		_ = s.process.Wait()
		s.process = nil
	}
}

func (s *server) remove() {
	s.stop(syscall.SIGTERM)
	check(os.RemoveAll(s.dir))
	unix.Sync()
}

// chill drops the server's files from the page cache.
func (s *server) chill() {
	unix.Sync()
	for _, entry := range must(os.ReadDir(s.dir)) {
		if entry.Type().IsRegular() {
			f := must(os.Open(s.path(entry.Name())))
			check(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
			check(f.Close())
		}
	}
}

// touchMemory fills some of the page cache and empties it again. A virtual
// machine pays dearly for memory that it has not used of late, so without this
// a server would do better for following one that had freed more.
func (s *server) touchMemory() {
	output("dd", "if=/dev/zero", "of="+s.path("scratch"), "bs=1M", "count=2048")
	check(os.Remove(s.path("scratch")))
}

// newPool serves a pool of one sparse file, at default settings but for metrics.
func (b *bench) newPool(deviceBytes int64, metrics bool) *server {
	s := b.newServer()
	s.admin("pool", "create", "--size", fmt.Sprint(deviceBytes), s.path("dev1"))
	return s.serve(metrics)
}

func (s *server) serve(metrics bool) *server {
	command := []string{s.binary, "serve", "--pool", s.dir, "--log-level", "error"}
	if metrics {
		listener := must(net.Listen("tcp", "127.0.0.1:0"))
		s.metrics = listener.Addr().String()
		check(listener.Close())
		command = append(command, "--metrics", s.metrics)
	}
	s.start(command...)
	return s
}

func (s *server) admin(args ...string) string {
	return output(s.binary, append(args, "--pool", s.dir, "--quiet")...)
}

func (s *server) createVolume(name string, bytes int64) {
	s.admin("volume", "create", name, "--size", fmt.Sprint(bytes))
}

func (s *server) status() (status pool.Status) {
	check(json.Unmarshal([]byte(s.admin("status", "--json")), &status))
	return status
}

func (s *server) metric(name string) float64 {
	response, err := http.Get("http://" + s.metrics + "/metrics")
	check(err)
	defer response.Body.Close()
	m := regexp.MustCompile(`(?m)^dedupvol_` + name + ` (\S+)$`).FindSubmatch(must(io.ReadAll(response.Body)))
	if m == nil {
		check(fmt.Errorf("no metric %s", name))
	}
	return must(strconv.ParseFloat(string(m[1]), 64))
}

func (s *server) dial(export string) *nbdclient.Client {
	return must(nbdclient.Dial(context.Background(), s.uri(export)))
}
