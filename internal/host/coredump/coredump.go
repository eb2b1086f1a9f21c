// Package coredump keeps the memory of a process that holds keys out of core dumps.
package coredump

import (
	"os"

	"golang.org/x/sys/unix"
)

// Forbid makes sure that this process, and those that it starts, dump no core.
//
// Making the process undumpable would do that too, but it also closes its /proc/PID/fd to
// qemu-img and to other commands of the same user. So that is only the last resort.
func Forbid() {
	// A limit of 0 does not bind a dump that goes to a program, such as systemd-coredump.
	// The kernel takes 1 to mean that it must not start that program, and it is too small for a file.
	limitErr := unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{Cur: 1, Max: 1})
	// Whatever heeds no limit, such as gcore, then gets none of the memory.
	filterErr := os.WriteFile("/proc/self/coredump_filter", []byte("0"), 0o600)
	if filterErr != nil || limitErr != nil && dumpsToProgram() {
		_ = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) // it fails only for another value
	}
}

// dumpsToProgram reports, in doubt too, whether a limit of 0 would be ignored.
func dumpsToProgram() bool {
	pattern, err := os.ReadFile("/proc/sys/kernel/core_pattern")
	return err != nil || len(pattern) > 0 && (pattern[0] == '|' || pattern[0] == '@')
}
