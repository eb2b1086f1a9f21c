package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/crypt"
)

const (
	keyFileVariable = "DEDUPVOL_KEY_FILE"
	// systemd puts a service's credentials into the directory that credentialsVariable names.
	credentialsVariable = "CREDENTIALS_DIRECTORY"
	credentialName      = "dedupvol.key"
)

var errKeyNeeded = fault.Newf(pool.ErrNoKey, "the pool is encrypted: give its key with --key-file FILE, $%s or --key-command COMMAND, "+
	"or run this on a terminal to type its passphrase", keyFileVariable)

// secretSource gets a secret. It is called only when that is needed.
type secretSource func() (crypt.Secret, error)

// givenKey returns the source that the command line or the environment names, or nil.
func (in *invocation) givenKey() secretSource {
	if in.flags.IsSet("key-command") {
		return func() (crypt.Secret, error) { return in.runKeyCommand(in.flags.String("key-command")) }
	}
	path := cmp.Or(in.flags.String("key-file"), in.getenv(keyFileVariable))
	if dir := in.getenv(credentialsVariable); path == "" && dir != "" {
		if _, err := os.Lstat(filepath.Join(dir, credentialName)); err == nil {
			path = filepath.Join(dir, credentialName)
		}
	}
	if path == "" {
		return nil
	}
	return func() (crypt.Secret, error) { return in.readKeyFile(path) }
}

// provideKey tells the client how to get the pool's key, should it have to open the pool.
func (in *invocation) provideKey() error {
	if in.flags.IsSet("key-file") && in.flags.IsSet("key-command") {
		return usagef("give either --key-file FILE or --key-command COMMAND")
	}
	source := in.givenKey()
	key := pool.Key{Required: source != nil}
	if source == nil {
		source = func() (crypt.Secret, error) {
			return in.askPassphrase(fmt.Sprintf("Passphrase of the pool in %s: ", pathText(string(in.client.Dir))), errKeyNeeded)
		}
	}
	key.Secret = sync.OnceValues(source)
	if in.client.Options.Key = key; !key.Required {
		return nil
	}
	// A server has opened its pool without this key, so the opening cannot refuse a plain one.
	if server, err := in.locateServer(); err == nil && !server.Encrypted {
		return pooldir.ErrKeyForPlainPool
	}
	return nil
}

// locateServer is the operation Locate, but never opens the pool.
func (in *invocation) locateServer() (control.Endpoint, error) {
	return control.Locate.Call(in.ctx, deviceServer(in.client.Dir).client(), control.None{}, nil)
}

// holdsSecrets is called before a key comes into this process.
func (p process) holdsSecrets() {
	if p.forbidCoreDumps != nil {
		p.forbidCoreDumps()
	}
}

// readSecret reads one byte more than a key may have, so that a device or an endless pipe is refused.
func (in *invocation) readSecret(from io.Reader) (crypt.Secret, error) {
	in.holdsSecrets()
	given, err := io.ReadAll(io.LimitReader(interruptible{in.ctx, from}, crypt.MaxSecretBytes+1))
	if err != nil {
		return crypt.Secret{}, err
	}
	defer clear(given)
	return crypt.NewSecret(given)
}

func (in *invocation) readKeyFile(path string) (secret crypt.Secret, err error) {
	f, err := os.Open(path)
	if err == nil {
		defer f.Close()
		secret, err = in.readSecret(f)
	}
	if err != nil {
		return secret, fmt.Errorf("reading the key file %s: %w", pathText(path), withoutPath(err))
	}
	return secret, nil
}

func withoutPath(err error) error {
	if named, ok := errors.AsType[*os.PathError](err); ok {
		return named.Err
	}
	return err
}

// runKeyCommand gives the command no input, since this process's may be an image or a link.
func (in *invocation) runKeyCommand(command string) (secret crypt.Secret, err error) {
	child := exec.CommandContext(in.ctx, "/bin/sh", "-c", "--", command)
	child.Stderr, child.WaitDelay = in.stderr, childGrace
	output, err := child.StdoutPipe()
	if err == nil {
		err = child.Start()
	}
	if err == nil {
		secret, err = in.readSecret(output)
		output.Close() // which ends a command that prints without end
		if exit := child.Wait(); exit != nil && !errors.Is(exit, exec.ErrWaitDelay) {
			err = errors.Join(exit, err)
		}
	}
	if err != nil {
		return crypt.Secret{}, cmp.Or(in.ctx.Err(), fault.Newf(fault.ErrLocked, "the key command gave no key: %w", err))
	}
	return secret, nil
}

// openTerminal returns the terminal to ask on, or nil. Standard input may be an image in a pipe.
func (in *invocation) openTerminal() (terminal *os.File, release func()) {
	if isTerminal(in.stdin) {
		return in.stdin.(*os.File), func() {}
	}
	if isTerminal(in.stderr) {
		if f, err := os.Open("/dev/tty"); err == nil {
			return f, func() { f.Close() }
		}
	}
	return nil, nil
}

// askPassphrase fails with unasked if there is no terminal.
func (in *invocation) askPassphrase(prompt string, unasked error) (crypt.Secret, error) {
	terminal, release := in.openTerminal()
	if terminal == nil {
		return crypt.Secret{}, unasked
	}
	defer release()
	fd := int(terminal.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return crypt.Secret{}, err
	}
	defer func() {
		_ = term.Restore(fd, state) // an interrupted read would leave the echo off
		fmt.Fprintln(in.stderr)
	}()
	if err := hideTyping(fd); err != nil { // before the prompt, to which a program may answer at once
		return crypt.Secret{}, err
	}
	fmt.Fprint(escaping{in.stderr}, prompt)
	return in.readSecret(&oneLine{from: terminal})
}

func hideTyping(fd int) error {
	settings, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return err
	}
	settings.Lflag = settings.Lflag&^unix.ECHO | unix.ICANON | unix.ISIG
	settings.Iflag |= unix.ICRNL
	return unix.IoctlSetTermios(fd, unix.TCSETS, settings)
}

// oneLine reads from a terminal up to the end of a line. A terminal's read never goes past that.
type oneLine struct {
	from  io.Reader
	ended bool
}

func (l *oneLine) Read(p []byte) (int, error) {
	if l.ended {
		return 0, io.EOF
	}
	n, err := l.from.Read(p)
	l.ended = bytes.HasSuffix(p[:n], []byte("\n"))
	return n, err
}

// askNewPassphrase asks twice, since a typing error would lock the user out.
func (in *invocation) askNewPassphrase(unasked error) (crypt.Secret, error) {
	secret, err := in.askPassphrase("New passphrase: ", unasked)
	if err != nil {
		return secret, err
	}
	again, err := in.askPassphrase("The same again: ", unasked)
	if err == nil && !bytes.Equal(secret.Reveal(), again.Reveal()) {
		err = fault.Newf(fault.ErrInvalid, "the two passphrases differ, so nothing was changed")
	}
	return secret, err
}
