package link

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"dedupvol/internal/service/pooldir"
)

func TestSSHPlacesGiveNoOptionsAndNoShellWords(t *testing.T) {
	for text, want := range map[string][]string{
		"ssh://host":               {"--", "host", "dedupvol remote"},
		"ssh://me@[::1]:22/":       {"-l", "me", "-p", "22", "--", "::1", "dedupvol remote"},
		"ssh://host/srv/my%20pool": {"--", "host", "dedupvol remote --pool '/srv/my pool'"},
	} {
		if p, err := ParsePlace(text); err != nil || !slices.Equal(p.command[4:], want) {
			t.Errorf("%s: got %q, %v; want %q", text, p.command, err, want)
		}
	}
	for _, text := range []string{
		"ssh://-V", "ssh://-V@host", "ssh://a$b", "ssh://a;b@host", "ssh://me:secret@host", "ssh://host:0", "ssh://host:65536",
		"ssh://", "ssh:host", "ssh://host/a?b", "ssh://host/%00", "exec: ", "nbd://host/vm",
	} {
		if p, err := ParsePlace(text); err == nil {
			t.Errorf("%s was taken, as %q", text, p.command)
		}
	}
	const dir = `/it's; $(echo no) "a" *\`
	p, err := ParsePlace("ssh://host" + dir)
	if err != nil {
		t.Fatal(err)
	}
	got, err := exec.CommandContext(t.Context(), "sh", "-c", `dedupvol() { printf '%s|' "$@"; }; `+p.command[len(p.command)-1]).Output()
	if want := "remote|--pool|" + dir + "|"; err != nil || string(got) != want {
		t.Errorf("the other shell sees %s (%v), want %s", got, err, want)
	}
}

// dial reaches a shell script that greets as `dedupvol remote` does.
func dial(t *testing.T, script string) *Peer {
	t.Helper()
	place, _ := ParsePlace("exec:echo dedupvol remote 0; " + script)
	p, err := Dial(t.Context(), place, pooldir.Dir(t.TempDir()), time.Minute, func(string) {})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = p.Finish(t.Context(), io.EOF) })
	return p
}

func TestStreamCarriesMoreThanItsBuffers(t *testing.T) {
	sent, got := make([]byte, 3*bufferBytes+17), make([]byte, 3*bufferBytes+17)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	p := dial(t, "exec cat")
	err := p.Run(t.Context(), time.Minute, func(s io.ReadWriter) error {
		const piece = bufferBytes - 4099 // far more than the pipes hold, so both directions must buffer
		for at := 0; at < len(sent); at += piece {
			end := min(at+piece, len(sent))
			if _, err := s.Write(sent[at:end]); err != nil {
				return err
			}
			if _, err := io.ReadFull(s, got[at:end]); err != nil {
				return err
			}
		}
		return nil
	})
	if err = p.Finish(t.Context(), err); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("error %v; equal: %v", err, bytes.Equal(got, sent))
	}
}

func TestEveryWaitEnds(t *testing.T) {
	for name, use := range map[string]func(io.ReadWriter) error{
		"read":  func(s io.ReadWriter) error { _, err := s.Read(make([]byte, 1)); return err },
		"write": func(s io.ReadWriter) error { _, err := s.Write(make([]byte, 2*bufferBytes)); return err },
		"flush": func(s io.ReadWriter) error { _, err := s.Write(make([]byte, bufferBytes)); return err },
	} {
		if err := dial(t, "exec sleep 600").Run(t.Context(), 40*time.Millisecond, use); !errors.Is(err, ErrSilent) {
			t.Errorf("%s, with a silent peer: %v", name, err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if err := dial(t, "exec sleep 600").Run(ctx, time.Hour, use); !errors.Is(err, context.Canceled) {
			t.Errorf("%s, cancelled: %v", name, err)
		}
	}
}

func TestOwnWorkIsNoSilence(t *testing.T) {
	near, farIn, farOut, err := pipes()
	if err != nil {
		t.Fatal(err)
	}
	defer farIn.Close()
	defer farOut.Close()
	err = near.Run(t.Context(), 200*time.Millisecond, func(s io.ReadWriter) error {
		time.Sleep(400 * time.Millisecond)
		_, err := s.Write([]byte{1})
		return err
	})
	if err != nil {
		t.Error(err)
	}
}

func TestDialSaysWhatWentWrong(t *testing.T) {
	own := pooldir.Dir(t.TempDir())
	for text, want := range map[string]string{
		"exec:/nonexistent/dedupvol remote":           "install dedupvol there",
		"exec:echo Welcome; cat":                      `printed "Welcome\n"`,
		"exec:echo no such pool >&2; exit 1":          "exit status 1: no such pool",
		"exec:printf '" + greeting(own, Plain) + "'":  "this pool itself",
		"exec:printf '" + greeting(own, Locked) + "'": "this pool itself",
		t.TempDir(): "dedupvol pool create",
	} {
		place, _ := ParsePlace(text)
		if _, err := Dial(t.Context(), place, own, time.Minute, func(string) {}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q in it", text, err, want)
		}
	}
}
