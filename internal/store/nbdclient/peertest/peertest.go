// Package peertest runs nbdkit and qemu-nbd on Unix sockets, for tests.
package peertest

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Server is a socket on which one server runs at a time, until the test ends.
type Server struct {
	t    *testing.T
	dir  string
	stop func()
}

// New returns a server that is not yet running.
func New(t *testing.T) *Server {
	t.Helper()
	dir, err := os.MkdirTemp("", "nbd") // t.TempDir can be too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{t: t, dir: dir, stop: func() {}}
	t.Cleanup(func() {
		s.Kill()
		_ = os.RemoveAll(dir)
	})
	return s
}

// Socket is the socket's path.
func (s *Server) Socket() string { return filepath.Join(s.dir, "socket") }

// URI names the default export, without TLS.
func (s *Server) URI() string { return "nbd+unix:///?socket=" + s.Socket() }

// Nbdkit starts nbdkit, in place of any server that is running.
func (s *Server) Nbdkit(args ...string) *Server {
	s.t.Helper()
	return s.start("nbdkit", append([]string{"--foreground", "--unix", s.Socket(), "--pidfile", s.pidFile()}, args...))
}

// QEMU starts qemu-nbd on a raw image, in place of any server that is running.
func (s *Server) QEMU(args ...string) *Server {
	s.t.Helper()
	return s.start("qemu-nbd", append([]string{"--format=raw", "--socket", s.Socket(), "--pid-file", s.pidFile()}, args...))
}

// Kill ends the server as a crash would.
func (s *Server) Kill() { s.stop() }

func (s *Server) pidFile() string { return filepath.Join(s.dir, "pid") }

func (s *Server) start(program string, args []string) *Server {
	s.t.Helper()
	s.Kill()
	_, _ = os.Remove(s.Socket()), os.Remove(s.pidFile())
	server := exec.Command(program, args...)
	server.Stderr = s.t.Output()
	if err := server.Start(); err != nil {
		s.t.Fatal(err)
	}
	exited := make(chan struct{})
	go func() {
		_ = server.Wait()
		close(exited)
	}()
	s.stop = func() {
		_ = server.Process.Kill()
		<-exited
	}
	// Both servers write the file once they are listening.
	for limit := time.After(30 * time.Second); ; {
		if _, err := os.Stat(s.pidFile()); err == nil {
			return s
		}
		select {
		case <-exited:
			s.t.Fatalf("%s %q exited", program, args)
		case <-limit:
			s.t.Fatalf("%s %q did not start", program, args)
		case <-time.After(2 * time.Millisecond):
		}
	}
}
