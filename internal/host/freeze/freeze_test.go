package freeze

import (
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestKeeperThaws(t *testing.T) {
	stuck, release := io.Pipe()
	defer release.Close()
	both := []uint{ioctlFreeze, ioctlThaw}
	for name, test := range map[string]struct {
		hold          io.Reader
		limit         time.Duration
		refusal       error
		calls         []uint
		said, failure string
	}{
		"when its input closes":   {strings.NewReader(""), time.Hour, nil, both, "frozen\nthawed\n", ""},
		"when it waits too long":  {stuck, time.Millisecond, nil, both, "frozen\n", "thawed after"},
		"not what it never froze": {strings.NewReader(""), time.Hour, unix.EBUSY, both[:1], "", "frozen already"},
	} {
		var calls []uint
		var said strings.Builder
		err := keep(func(request uint) error {
			calls = append(calls, request)
			return test.refusal
		}, test.hold, &said, test.limit)
		if !slices.Equal(calls, test.calls) || said.String() != test.said || (err == nil) != (test.failure == "") ||
			err != nil && !strings.Contains(err.Error(), test.failure) {
			t.Errorf("%s: calls %x, said %q, error %v", name, calls, &said, err)
		}
	}
}

func TestCheck(t *testing.T) {
	dir := t.TempDir()
	for phrase, needed := range map[string][]string{"holds the pool": {"nbd://host", t.TempDir()}, "not a mount point": nil} {
		if err := Check(dir, needed); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got %v; want %q", err, phrase)
		}
	}
}
