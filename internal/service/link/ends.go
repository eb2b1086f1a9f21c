package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/store/awake"
)

// pipeBytes is the largest pipe that Linux gives any user by default.
const pipeBytes = 1 << 20

// ErrSilent means that the other side has neither sent nor taken a byte for too long.
var ErrSilent = errors.New("the other side is silent")

func silence(limit time.Duration) error {
	return fmt.Errorf("%w: nothing came or went for %v (see --timeout)", ErrSilent, limit)
}

// Ends are this side's ends of a link: pipes or sockets that Go's poller watches, so
// that closing them ends a read or a write.
type Ends struct{ In, Out *os.File }

// adopt makes Ends of two descriptors, which it owns from then on.
func adopt(in, out int) (Ends, error) {
	for _, fd := range []int{in, out} {
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, pipeBytes) // only saves system calls, and fails for a socket
	}
	err := errors.Join(unix.SetNonblock(in, true), unix.SetNonblock(out, true))
	e := Ends{os.NewFile(uintptr(in), "link"), os.NewFile(uintptr(out), "link")}
	if err != nil {
		e.Close()
	}
	return e, err
}

// pipes returns a new link, and the files for its other side.
func pipes() (near Ends, farIn, farOut *os.File, err error) {
	var toNear, toFar [2]int
	if err = unix.Pipe2(toNear[:], unix.O_CLOEXEC); err != nil {
		return near, nil, nil, err
	}
	if err = unix.Pipe2(toFar[:], unix.O_CLOEXEC); err != nil {
		return near, nil, nil, errors.Join(err, unix.Close(toNear[0]), unix.Close(toNear[1]))
	}
	near, err = adopt(toNear[0], toFar[1])
	return near, os.NewFile(uintptr(toFar[0]), "link"), os.NewFile(uintptr(toNear[1]), "link"), err
}

// Standard makes Ends of a process's standard input and output.
func Standard(stdin io.Reader, stdout io.Writer) (Ends, error) {
	in, inIsFile := stdin.(*os.File)
	out, outIsFile := stdout.(*os.File)
	if !inIsFile || !outIsFile || !isStream(in) || !isStream(out) {
		return Ends{}, errors.New("standard input and output must be pipes or sockets that lead to `dedupvol replicate`, which runs this command itself")
	}
	inCopy, err := unix.FcntlInt(in.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return Ends{}, err
	}
	outCopy, err := unix.FcntlInt(out.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return Ends{}, errors.Join(err, unix.Close(inCopy))
	}
	return adopt(inCopy, outCopy)
}

func isStream(f *os.File) bool {
	info, err := f.Stat()
	return err == nil && info.Mode()&(os.ModeNamedPipe|os.ModeSocket) != 0
}

// Rights returns the control message that passes the ends over a Unix socket. It is good
// until they are closed.
func (e Ends) Rights() ([]byte, error) {
	var fds []int
	for _, f := range []*os.File{e.In, e.Out} {
		raw, err := f.SyscallConn()
		if err == nil {
			err = raw.Control(func(fd uintptr) { fds = append(fds, int(fd)) })
		}
		if err != nil {
			return nil, err
		}
	}
	return unix.UnixRights(fds...), nil
}

// FromRights makes Ends of a control message that was received.
func FromRights(rights []byte) (Ends, error) {
	var fds []int
	if messages, err := unix.ParseSocketControlMessage(rights); err == nil && len(messages) == 1 {
		fds, _ = unix.ParseUnixRights(&messages[0]) // a message of another kind gives none
	}
	if len(fds) == 2 {
		return adopt(fds[0], fds[1])
	}
	for _, fd := range fds {
		unix.Close(fd)
	}
	return Ends{}, errors.New("the link did not reach the process that has the pool, which may have too many files open")
}

// Close closes both ends. It may be called again.
func (e Ends) Close() {
	e.In.Close()
	e.Out.Close()
}

// within runs wait, and closes the ends to stop it if ctx ends or the limit passes.
func (e Ends) within(ctx context.Context, limit time.Duration, wait func() error) error {
	ctx, cancel := awake.WithTimeoutCause(ctx, limit, silence(limit))
	defer cancel()
	stop := context.AfterFunc(ctx, e.Close)
	err := wait()
	if !stop() {
		return context.Cause(ctx)
	}
	return err
}
