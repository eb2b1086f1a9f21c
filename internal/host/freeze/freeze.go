// Package freeze holds a file system still for a moment.
//
// A frozen file system stays frozen when the process that froze it dies. So a
// keeper does the freezing: a second process in a session of its own, which thaws
// as soon as its standard input closes, for whatever reason.
package freeze

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// KeeperArgument, as the program's first argument, asks it to call Keep with
// the second.
const KeeperArgument = "__freeze"

// limit is how long a file system stays frozen at most. It ends any deadlock
// that Check could not foresee.
const limit = 30 * time.Second

const (
	ioctlFreeze = 0xc0045877 // FIFREEZE
	ioctlThaw   = 0xc0045878 // FITHAW

	saidFrozen = "frozen"
	saidThawed = "thawed"
)

// While runs work with the file system at mountpoint frozen.
func While(mountpoint string, work func() error) error {
	mount, err := os.Open(mountpoint)
	if err != nil {
		return err
	}
	defer mount.Close()
	keeper := exec.Command("/proc/self/exe", KeeperArgument, mountpoint)
	keeper.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	hold, holdErr := keeper.StdinPipe()
	output, outputErr := keeper.StdoutPipe()
	if err := errors.Join(holdErr, outputErr); err != nil {
		return err
	}
	if err := keeper.Start(); err != nil {
		return fmt.Errorf("starting the process that freezes: %w", err)
	}
	defer func() { _ = keeper.Wait() }() // what it says counts, not its status
	defer hold.Close()
	lines := bufio.NewScanner(output)
	if lines.Scan(); lines.Text() != saidFrozen {
		return fmt.Errorf("cannot freeze %s: %s", mountpoint, lines.Text())
	}
	err = work()
	hold.Close()
	if !lines.Scan() {
		_ = ioctl(mount, ioctlThaw) // the keeper was killed, perhaps after it had thawed
	} else if lines.Text() != saidThawed {
		err = errors.Join(err, fmt.Errorf("%s: %s", mountpoint, lines.Text()))
	}
	return err
}

// Keep is the main function of the keeper process.
func Keep(mountpoint string, hold io.Reader, report io.Writer) {
	signal.Ignore(unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGQUIT, unix.SIGPIPE, unix.SIGTSTP)
	mount, err := os.Open(mountpoint)
	if err == nil {
		defer mount.Close()
		err = keep(func(request uint) error { return ioctl(mount, request) }, hold, report, limit)
	}
	if err != nil {
		fmt.Fprintln(report, strings.ReplaceAll(err.Error(), "\n", " "))
	}
}

func keep(ioctl func(request uint) error, hold io.Reader, report io.Writer, limit time.Duration) error {
	released := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, hold)
		close(released)
	}()
	switch err := ioctl(ioctlFreeze); {
	case errors.Is(err, unix.EPERM):
		return errors.New("that needs root")
	case errors.Is(err, unix.EBUSY):
		return errors.New("it is frozen already, so leave out --freeze, or thaw it with `fsfreeze --unfreeze`")
	case errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.ENOTTY):
		return errors.New("its kind of file system cannot be frozen, so run `sync` and leave out --freeze")
	case err != nil:
		return err
	}
	fmt.Fprintln(report, saidFrozen)
	var late error
	select {
	case <-released:
	case <-time.After(limit):
		late = fmt.Errorf("thawed after %v, before the snapshot was done, so the snapshot is only as consistent as a power cut", limit)
	}
	if err := ioctl(ioctlThaw); err != nil {
		return fmt.Errorf("thawing failed (%w): run `fsfreeze --unfreeze` if it is still frozen", err)
	}
	if late == nil {
		fmt.Fprintln(report, saidThawed)
	}
	return late
}

func ioctl(mount *os.File, request uint) error { return unix.IoctlSetInt(int(mount.Fd()), request, 0) }
