// Package link connects the two sides of a replication. It starts the command that
// leads to `dedupvol remote`, and buffers the bytes between that and the pool.
//
//   - No part of a place becomes an option of ssh, or an unquoted word of a shell.
//   - No wait for the other side is without a limit.
//   - A link is a pair of files, so it can be handed to the process that has the pool.
package link

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/service/pooldir"
)

// A configuration of ssh can pass the user and the host on to a shell, so these allow no sign that a shell acts on.
var (
	sshUser = regexp.MustCompile(`^[\pL\d_][\pL\d_.@+-]*$`)
	sshHost = regexp.MustCompile(`^[\w:][\w.:%-]*$`)
	scheme  = regexp.MustCompile(`^[a-z][a-z+]*://`)
)

// Place is where the other pool is.
type Place struct {
	name    string
	dir     pooldir.Dir // set for a pool on this host
	command []string    // set for any other
}

// ParsePlace reads a pool directory, ssh://[USER@]HOST[:PORT][/POOL_DIRECTORY] or exec:COMMAND.
func ParsePlace(text string) (Place, error) {
	if command, isExec := strings.CutPrefix(text, "exec:"); isExec {
		if strings.TrimSpace(command) == "" {
			return Place{}, errors.New("exec: needs a command that leads to `dedupvol remote`")
		}
		return Place{name: text, command: []string{"/bin/sh", "-c", "--", command}}, nil
	}
	if strings.HasPrefix(text, "ssh:") {
		command, err := sshCommand(text)
		return Place{name: text, command: command}, err
	}
	if scheme.MatchString(text) {
		return Place{}, fmt.Errorf("%q is no pool directory, ssh://HOST or exec:COMMAND: for an NBD export, use `dedupvol snapshot send`", text)
	}
	dir, err := hostpath.Absolute(text)
	return Place{name: dir, dir: pooldir.Dir(dir)}, err
}

func sshCommand(text string) ([]string, error) {
	u, err := url.Parse(text)
	if err != nil || strings.ContainsAny(text, "?#") || strings.Contains(u.Path, "\x00") || !sshHost.MatchString(u.Hostname()) {
		return nil, fmt.Errorf("%q is not of the form ssh://[USER@]HOST[:PORT][/POOL_DIRECTORY], with %%, ? and # written as %%25, %%3F and %%23", text)
	}
	// A terminal would alter the bytes. The probes end a connection to a host that has vanished.
	command := []string{"ssh", "-T", "-oServerAliveInterval=15", "-oServerAliveCountMax=4"}
	if u.User != nil {
		if _, hasPassword := u.User.Password(); hasPassword {
			return nil, errors.New("an ssh:// place takes no password: use a key")
		}
		if !sshUser.MatchString(u.User.Username()) {
			return nil, fmt.Errorf("%q is not a user's name", u.User.Username())
		}
		command = append(command, "-l", u.User.Username())
	}
	if u.Port() != "" {
		if port, err := strconv.ParseUint(u.Port(), 10, 16); err != nil || port == 0 {
			return nil, fmt.Errorf("%s is not a port: those go from 1 to 65535", u.Port())
		}
		command = append(command, "-p", u.Port())
	}
	remote := "dedupvol remote"
	if u.Path != "" && u.Path != "/" {
		remote += " --pool '" + strings.ReplaceAll(u.Path, "'", `'\''`) + "'"
	}
	return append(command, "--", u.Hostname(), remote), nil
}

// String returns the place as it was written, but a directory by its absolute path.
func (p Place) String() string { return p.name }

// commandLine returns the program that leads to the place, and its arguments.
func (p Place) commandLine() ([]string, error) {
	if p.dir == "" {
		return p.command, nil
	}
	if !p.dir.HasPool() {
		return nil, fmt.Errorf("there is no pool in %s: make one with `dedupvol pool create --pool %[1]s --size SIZE FILE`, "+
			"or for another host write ssh://HOST", p.dir)
	}
	// The other pool gets a process of its own, because each pool sets its process's memory limit.
	self, err := os.Executable()
	return []string{self, "remote", "--pool", string(p.dir)}, err
}
