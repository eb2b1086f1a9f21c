package server

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"dedupvol/internal/host/attach"
)

// runCommand runs this program with some arguments, and returns its standard output, also when
// it fails. The process outlives the server, so that it can finish its work with the next one.
func runCommand(arguments ...string) ([]byte, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	words := append([]string{program}, arguments...)
	if wrapper := attach.ThisHost(os.Getenv("PATH")).OwnScope(); wrapper != nil {
		// The command always prints something, so without output systemd has failed to start it.
		if output, err := outputOf(append(wrapper, words...)); len(output) > 0 {
			return output, err
		}
	}
	return outputOf(words)
}

func outputOf(words []string) ([]byte, error) {
	var output, complaint bytes.Buffer
	child := exec.Command(words[0], words[1:]...)
	child.Stdout, child.Stderr, child.SysProcAttr = &output, &complaint, &syscall.SysProcAttr{Setsid: true}
	child.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "NOTIFY_SOCKET=") })
	err := StartUnmarked(child)
	if err == nil {
		err = child.Wait()
	}
	if err != nil {
		err = fmt.Errorf("`%s` failed (%w): %s", strings.Join(words, " "), err, bytes.TrimSpace(complaint.Bytes()))
	}
	return output.Bytes(), err
}
