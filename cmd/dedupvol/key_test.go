package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/label"
)

const passphrase = "correct horse, café"

// newEncryptedPool returns the path of its key file too.
func newEncryptedPool(t *testing.T, flags ...string) (r *rig, key string) {
	r = newRig(t)
	key = r.file("key", []byte(passphrase+"\n"))
	r.ok(append([]string{"pool", "create", "--encrypt", "--key-file", key, "--size", "32M", r.path("a"), r.path("b")}, flags...)...)
	return r, key
}

func TestEverySourceGivesTheSameKey(t *testing.T) {
	t.Parallel()
	r, key := newEncryptedPool(t)
	r.failsWith("locked", "status")
	r.fails(exitFailed, "give its key with --key-file", "volume", "list")
	r.fails(exitFailed, "wrong key", "status", "--key-file", r.file("wrong", []byte("another")))
	if s := decode[poolStatus](r, "status", "--key-command", "printf '"+passphrase+"'"); !s.Encrypted || s.KeySlots != 1 {
		t.Errorf("status %+v", s)
	}
	must(t, os.Link(key, r.path(credentialName)))
	r.env[credentialsVariable] = r.root
	r.contains(r.ok("status"), "AES-256-GCM, with 1 key")
	r.env[keyFileVariable] = r.path("wrong") // which goes before the credential
	r.failsWith("locked", "status")

	for phrase, words := range map[string][]string{
		"no such file":   {"--key-file", r.path("absent")},
		"is a directory": {"--key-file", r.root},
		"is empty":       {"--key-file", r.file("empty", []byte("\n"))},
		"is longer than": {"--key-file", "/dev/zero"},
		"longer than 64": {"--key-command", "yes"},
		"exit status 3":  {"--key-command", "cat " + key + "; exit 3"},
	} {
		o := r.run(append([]string{"status"}, words...)...)
		if r.expect(o, exitFailed, phrase); strings.Contains(o.stderr, passphrase) {
			t.Errorf("the key is in %q", o.stderr)
		}
	}
	r.fails(exitUsage, "give either", "status", "--key-file", key, "--key-command", "true")
}

func TestDamagedKeySlotsAreNoWrongKey(t *testing.T) {
	t.Parallel()
	r, key := newEncryptedPool(t)
	for _, name := range []string{"a", "b"} {
		f, err := os.OpenFile(r.path(name), os.O_WRONLY, 0)
		must(t, err)
		for _, area := range []int64{0, 32*mib - label.AreaBytes} {
			_, err = f.WriteAt(noise(1, 8*kib), area+32*kib)
			must(t, err)
		}
		must(t, f.Close())
	}
	r.fails(exitDamage, "key slots are damaged", "status", "--key-file", key)
}

func TestKeysAreChangedWithAndWithoutAServer(t *testing.T) {
	t.Parallel()
	r, first := newEncryptedPool(t, "--copies", "2")
	second, third := r.file("second", noise(2, 32)), r.file("third", []byte("short"))
	r.contains(r.ok("key", "add", "--key-file", first, "--new-key-file", second), "slot 2")
	must(t, os.Rename(r.path("b"), r.path("away")))
	s := r.serve("--key-file", second)
	r.expect(r.run("key", "add", "--new-key-file", third), exitDone, "can be guessed")
	r.expect(r.run("key", "remove", "1"), exitDone, "the key stays on what is missing (dev2)")
	r.failsWith("not_found", "key", "remove", "1")
	r.fails(exitUsage, "not the number of a slot", "key", "remove", "first")
	r.fails(exitUsage, "--new-key-file FILE", "key", "add")
	r.ok("key", "remove", "3")
	r.fails(exitFailed, "the last key", "key", "remove", "2")
	if slots := decode[[]pool.KeySlot](r, "key", "list"); len(slots) != 1 || slots[0].Slot != 2 || slots[0].MemoryBytes != 64*mib || slots[0].Passes != 3 {
		t.Errorf("slots %+v", slots)
	}
	r.contains(r.ok("pool", "history"), "key add\n", "key remove slot=1")
	must(t, os.Rename(r.path("away"), r.path("b")))
	r.ok("device", "online", "dev2")
	s.stop()

	// The device that was away is all that a thief has.
	elsewhere := newRig(t)
	elsewhere.fails(exitFailed, "wrong key", "pool", "import", "--degraded", "--key-file", first, r.path("b"))
	elsewhere.ok("pool", "import", "--key-file", second, r.path("a"), r.path("b"))
}

func TestAPlainPoolCannotStandInForAnEncryptedOne(t *testing.T) {
	t.Parallel()
	r, key := newEncryptedPool(t)
	plain := newPool(t)
	plain.fails(exitFailed, "the pool is not encrypted", "volume", "list", "--key-file", key)
	plain.fails(exitFailed, "the pool is not encrypted", "serve", "--key-command", "cat "+key)
	plain.fails(exitFailed, "it has no keys", "key", "list")
	s := plain.serve()
	plain.fails(exitFailed, "the pool is not encrypted", "volume", "list", "--key-file", key)
	plain.fails(exitFailed, "nothing to unlock", "pool", "unlock")
	s.stop()

	// No key is given to a server that is to wait for one, so the directory has to remember.
	r.file("a", plain.read(plain.path("a")))
	r.file("b", plain.read(plain.path("b")))
	r.fails(exitFailed, "someone may have swapped them", "serve")
	r.fails(exitFailed, "someone may have swapped them", "status", "--key-file", key)
	r.ok("pool", "import", "--force", r.path("a"), r.path("b"))
	r.ok("status")

	fresh := newRig(t)
	fresh.fails(exitUsage, "but not --encrypt", "pool", "create", "--key-file", key, "--size", "64M", fresh.path("a"))
	fresh.fails(exitUsage, "--encrypt needs a key", "pool", "create", "--encrypt", "--size", "64M", fresh.path("a"))
	fresh.absent(fresh.path("a"))
	fresh.serve("--key-file", key)
	if !decode[poolStatus](fresh, "status").Encrypted {
		t.Error("the default pool is plain, though a key was given")
	}
}

// typing runs a command on a terminal, and types a line at each prompt. It returns what the terminal has shown too.
func (r *rig) typing(ctx context.Context, lines []string, words ...string) (o outcome, shown string) {
	keyboard, terminal, err := pty.Open()
	must(r, err)
	defer keyboard.Close()
	var stdout, stderr logBuffer
	status := make(chan int, 1)
	go func() { status <- run(ctx, r.process(terminal, &stdout, &stderr), words) }()
	for typed, ended := 0, false; !ended; {
		select {
		case o.status = <-status:
			ended = true
		case <-time.After(time.Millisecond):
			if text := stderr.String(); typed < len(lines) && strings.HasSuffix(text, ": ") && strings.Count(text, "\n") == typed {
				_, err = keyboard.WriteString(lines[typed] + "\r")
				must(r, err)
				typed++
			}
		}
	}
	_, err = keyboard.WriteString("afterwards\x04")
	must(r, err)
	var echo bytes.Buffer
	for !strings.Contains(echo.String(), "afterwards") { // which shows that the echo is on again
		_, err := io.CopyN(&echo, keyboard, 1)
		must(r, err)
	}
	must(r, terminal.Close())
	return outcome{o.status, stdout.String(), stderr.String()}, echo.String()
}

func TestAPassphraseIsTypedUnseen(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	create := []string{"pool", "create", "--encrypt", "--size", "64M", r.path("a")}
	o, _ := r.typing(t.Context(), []string{passphrase, "a typing error"}, create...)
	r.expect(o, exitFailed, "the two passphrases differ")
	r.absent(r.path("a"))
	o, shown := r.typing(t.Context(), []string{passphrase, passphrase}, create...)
	if r.expect(o, exitDone, "New passphrase"); shown != "afterwards" {
		t.Errorf("the terminal has shown %q", shown)
	}
	o, _ = r.typing(t.Context(), []string{passphrase, "a second passphrase", "a second passphrase"}, "key", "add")
	r.expect(o, exitDone, fmt.Sprintf("Passphrase of the pool in %s", r.dir))
	r.ok("status", "--key-command", "echo a second passphrase")

	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if o, _ = r.typing(ctx, nil, "status"); o.status != exitFailed {
		t.Errorf("an interrupted prompt: %+v", o)
	}
}

func TestReplicationBetweenKeys(t *testing.T) {
	t.Setenv(asProgram, "1") // a directory is reached by running this very program
	old, data := newPool(t), noise(1, mib)
	old.put("v", data)
	old.ok("snapshot", "create", "v@1")
	r, key := newEncryptedPool(t)
	old.fails(exitFailed, "give its key with --peer-key-file", "replicate", "v", "--to", r.dir)
	old.fails(exitFailed, "wrong key", "replicate", "v", "--to", r.dir, "--peer-key-file", r.file("wrong", []byte("another")))
	old.ok("replicate", "v", "--to", r.dir, "--peer-key-file", key, "--verify")
	r.serve("--key-file", key)
	r.ok("volume", "promote", "v")
	r.holds("v", data)

	plain := newPool(t)
	t.Setenv(keyFileVariable, key) // which the other side must not inherit
	r.fails(exitFailed, "--allow-plain", "replicate", "v", "--to", plain.dir)
	r.contains(r.ok("status"), "--allow-plain")
	plain.fails(exitFailed, "--allow-plain", "replicate", "v", "--from", r.dir)
	r.fails(exitFailed, "the other pool is not encrypted", "replicate", "v", "--to", plain.dir, "--peer-key-file", key, "--allow-plain")
	plain.hasSnapshots()
	r.ok("replicate", "v", "--to", plain.dir, "--allow-plain")
	plain.holds("v", data)

	renewed := newRig(t)
	renewed.env[keyFileVariable] = renewed.file("key", noise(7, 32))
	renewed.ok("pool", "create", "--encrypt", "--size", "64M", renewed.path("a"))
	renewed.ok("replicate", "--all", "--from", r.dir, "--verify")
	renewed.holds("v", data)
}
