package link

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"time"

	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/crypt"
)

// Before either side opens its pool, `dedupvol remote` sends one line:
//
//	dedupvol remote TOKEN[ encrypted| locked]\n
//
// So no pool is held while ssh asks for a password, and whatever else prints into the link is
// found out at once. TOKEN stands for the pool directory. Without it, a pool that was
// replicated to itself would wait for its own lock. The protocol follows, with its versions.
//
// "locked" says that the pool is encrypted and that side has no key. The key then comes before
// the protocol, after its length as a little-endian u32.
const (
	greetingStart    = "dedupvol remote "
	maxGreetingBytes = 200
)

var errNoGreeting = errors.New("`dedupvol remote` did not answer")

// Protection says whether the pool behind a link is encrypted.
type Protection string

// The kinds of protection, as the greeting names them.
const (
	Plain     Protection = ""
	Encrypted Protection = " encrypted"
	Locked    Protection = " locked" // encrypted, and the key has to come over the link
)

// splitGreeting returns a greeting as a plain pool would give it, and what it said beyond that.
func splitGreeting(line string) (string, Protection) {
	for _, p := range []Protection{Encrypted, Locked} {
		if start, found := strings.CutSuffix(line, string(p)+"\n"); found {
			return start + "\n", p
		}
	}
	return line, Plain
}

func greeting(dir pooldir.Dir, p Protection) string {
	var stat syscall.Stat_t
	_ = syscall.Stat(string(dir), &stat) // opening the pool reports a directory that is missing
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	host, _ := os.Hostname() // machines that were cloned while running share a boot id
	token := sha256.Sum256(fmt.Append(boot, host, stat.Dev, stat.Ino))
	return fmt.Sprintf("%s%x%s\n", greetingStart, token[:8], p)
}

// Greet announces the pool in dir, and returns once it is this side's turn to open it.
// For a Locked pool it returns the key that the other side has sent.
func (e Ends) Greet(ctx context.Context, dir pooldir.Dir, p Protection, limit time.Duration) (key crypt.Secret, _ error) {
	err := e.within(ctx, limit, func() (err error) {
		if _, err = io.WriteString(e.Out, greeting(dir, p)); err == nil && p == Locked {
			key, err = readKey(e.In)
		}
		if err != nil {
			return err
		}
		return awaitTurn(e.In)
	})
	return key, err
}

func readKey(in io.Reader) (crypt.Secret, error) {
	var length uint32
	if err := binary.Read(in, binary.LittleEndian, &length); err != nil {
		return crypt.Secret{}, err
	}
	if length > crypt.MaxSecretBytes {
		return crypt.Secret{}, errors.New("the other side sent something else where this pool's key should come")
	}
	given := make([]byte, length)
	defer clear(given)
	if _, err := io.ReadFull(in, given); err != nil {
		return crypt.Secret{}, err
	}
	return crypt.NewSecret(given)
}

// SendKey gives a Locked peer its pool's key.
func (p *Peer) SendKey(ctx context.Context, key crypt.Secret) error {
	return p.within(ctx, p.limit, func() error {
		_, err := p.Out.Write(append(binary.LittleEndian.AppendUint32(nil, uint32(len(key.Reveal()))), key.Reveal()...))
		return err
	})
}

// readGreeting reads byte by byte, since what follows the line is for another process.
func readGreeting(in io.Reader) (line string, err error) {
	for next := make([]byte, 1); err == nil && len(line) < maxGreetingBytes && !strings.HasSuffix(line, "\n"); {
		if _, err = io.ReadFull(in, next); err == nil {
			line += string(next)
		}
	}
	switch {
	case line == "":
		return "", errNoGreeting
	case err != nil || !strings.HasPrefix(line, greetingStart):
		return "", fmt.Errorf("the other side printed %q where `dedupvol remote` should answer: "+
			"nothing else may write to standard output there, such as a banner in a shell's start-up file", line)
	}
	return line, nil
}
