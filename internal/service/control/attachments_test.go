package control

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"dedupvol/internal/host/attach"
)

type fakeCommands func(...string) ([]byte, error)

func (fakeCommands) AwaitEarlier() error                   { return nil }
func (f fakeCommands) Run(words ...string) ([]byte, error) { return f(words...) }

func newAttacher(devices *[]attach.Attachment, run fakeCommands) *attacher {
	return &attacher{dir: "/pool", commands: run, list: func() []attach.Attachment { return slices.Clone(*devices) }, last: map[string]chan struct{}{}}
}

func TestADetachWaitsForAnAttachWhoseClientIsGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var devices []attach.Attachment
		var commands []string
		connected := make(chan struct{})
		a := newAttacher(&devices, func(words ...string) ([]byte, error) {
			if words[0] == "attach" {
				<-connected
				devices = []attach.Attachment{{Device: "/dev/nbd0", Export: "v"}}
			}
			commands = append(commands, strings.Join(words, " "))
			return []byte("{}"), nil
		})
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err := a.attach(gone, AttachRequest{Export{Volume: "v"}, 7}); !errors.Is(err, context.Canceled) {
			t.Errorf("the cancelled call gives %v", err)
		}
		detached := make(chan error)
		go func() { detached <- a.detach(t.Context(), "v") }()
		synctest.Wait()
		close(connected)
		err := <-detached
		synctest.Wait()
		want := []string{"attach v --json --pool /pool --max-pause 7", "detach v --json --pool /pool"}
		if err != nil || !slices.Equal(commands, want) || len(a.last) > 0 {
			t.Errorf("ran %q (%v), and %d turn(s) are left; want %q", commands, err, len(a.last), want)
		}
	})
}

func TestWhatAnAttachCommandPrints(t *testing.T) {
	devices := []attach.Attachment{{Device: "/dev/nbd0", Export: "v", Failure: "gone"}, {Device: "/dev/nbd1", Export: "w"}, {Device: "/dev/nbd2", Export: "v"}}
	failed := errors.New("exit status 1")
	for _, c := range []struct {
		volume, output string
		err            error
		wantDevice     string
		wantCode       ErrorCode
	}{
		{"v", `{"device": "/dev/nbd7"}`, nil, "/dev/nbd7", ""},
		{"v", `{"error": {"code": "exists", "message": "attached already"}}`, failed, "/dev/nbd2", ""},
		{"x", `{"error": {"code": "not_found", "message": "no volume"}}`, failed, "", "not_found"},
		{"v", ``, failed, "", CodeFailed},
		{"v", `half a`, nil, "", CodeFailed},
		{"--all", `{"device": "/dev/nbd7"}`, nil, "", "invalid"},
	} {
		a := newAttacher(&devices, func(...string) ([]byte, error) { return []byte(c.output), c.err })
		device, err := a.attach(t.Context(), AttachRequest{Export: Export{Volume: c.volume}})
		if device.Device != c.wantDevice || (err == nil) != (c.wantCode == "") || err != nil && CodeOf(err) != c.wantCode {
			t.Errorf("%+v gives %q, %v", c, device.Device, err)
		}
	}
}
