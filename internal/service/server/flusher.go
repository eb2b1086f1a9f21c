package server

import (
	"os"
	"os/exec"
	"runtime"

	"golang.org/x/sys/unix"
)

// BecomeIOFlusher tells the kernel that it needs this process to write memory
// out, so that the process's own allocations never wait for that. The mark is per
// thread and the runtime has started several already, so the process marks one
// and runs itself again, and all threads inherit from that one. It returns if
// that has happened, or if it lacks CAP_SYS_RESOURCE.
func BecomeIOFlusher() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if isIOFlusher() || setIOFlusher(1) != nil || !isIOFlusher() {
		return
	}
	if self, err := os.Executable(); err == nil {
		_ = unix.Exec(self, os.Args, os.Environ()) // keeps the process's name, unlike the fallback
	}
	_ = unix.Exec("/proc/self/exe", os.Args, os.Environ())
}

// StartUnmarked starts a child without the mark of BecomeIOFlusher. A client
// that had it would be let off the throttling that the server relies on.
func StartUnmarked(child *exec.Cmd) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if isIOFlusher() && setIOFlusher(0) == nil {
		defer func() { _ = setIOFlusher(1) }() // it has just worked
	}
	return child.Start()
}

func isIOFlusher() bool {
	marked, err := unix.PrctlRetInt(unix.PR_GET_IO_FLUSHER, 0, 0, 0, 0)
	return err == nil && marked == 1
}

func setIOFlusher(on uintptr) error { return unix.Prctl(unix.PR_SET_IO_FLUSHER, on, 0, 0, 0) }
