package image

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os/exec"
	"strings"
	"syscall"

	"github.com/mikelolasagasti/xz"
)

// unpackXZ uses the library, unless the data starts with a filter that only the xz program
// has. The format has padding of its own.
func unpackXZ(r *bufio.Reader) (io.Reader, error) {
	if head, _ := r.Peek(headBytes); needsXZProgram(probeXZ(head)) { // an error recurs in reading
		if program, err := exec.LookPath("xz"); err == nil {
			return runXZ(program, r)
		}
	}
	// The library loses data that a reader returns together with io.EOF, which the
	// large buffer of r never does.
	return xz.NewReader(r, math.MaxUint32)
}

func needsXZProgram(err error) bool {
	return errors.Is(err, xz.ErrOptions) || errors.Is(err, xz.ErrUnsupportedCheck)
}

// probeXZ returns the library's error for the first headers. It allows no room for a
// dictionary, so nothing is unpacked.
func probeXZ(head []byte) error {
	probe, err := xz.NewReader(bytes.NewReader(head), 1)
	if err == nil {
		_, err = probe.Read(make([]byte, 1))
	}
	return err
}

// runXZ returns the program's output, which ends cleanly only if the program has
// succeeded on all of packed. Closing the output ends the program.
func runXZ(program string, packed io.Reader) (io.Reader, error) {
	output, sink := io.Pipe()
	var complaint strings.Builder
	cmd := exec.Command(program, "--decompress", "--stdout", "--format=xz")
	cmd.Stdout, cmd.Stderr = sink, &complaint
	cmd.Env = []string{}                                  // $XZ_OPT could make it skip streams or checks
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for this process to handle
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	go func() {
		defer input.Close()
		// If the program has stopped reading, its own complaint says why.
		if _, err := io.Copy(input, packed); err != nil && !isWriteError(err) {
			sink.CloseWithError(err)
		}
	}()
	go func() {
		err := cmd.Wait()
		if err != nil {
			err = fmt.Errorf("the xz program failed (%w): %s; get the file anew, or if a filter is unsupported, install a newer xz",
				err, strings.TrimSpace(complaint.String()))
		}
		sink.CloseWithError(err)
	}()
	return output, nil
}

func isWriteError(err error) bool {
	failed, ok := errors.AsType[*fs.PathError](err)
	return ok && failed.Op == "write"
}
