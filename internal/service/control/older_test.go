package control

import (
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

// olderServer returns a client of a server that, like that of the last release, takes any
// request for the operations that it has, and leaves newer keys out of its answers.
func olderServer(t *testing.T) (c *Client, carriedOut *atomic.Int32) {
	dir, carriedOut := t.TempDir(), new(atomic.Int32)
	s := &Service{handlers: map[string]handler{}, host: Host{Logger: slog.New(slog.DiscardHandler)}}
	for _, op := range []string{string(Status), string(SetPool), string(SetVolume), string(DeleteSnapshot), string(AddDevice)} {
		handle(s, Op[None, None](op), 0, func(*call, None) (None, error) {
			carriedOut.Add(1)
			return None{}, nil
		})
	}
	listener, err := net.Listen("unix", filepath.Join(dir, "control.sock"))
	if err != nil {
		t.Fatal(err)
	}
	go s.Serve(t.Context(), listener)
	return &Client{Dir: pooldir.Dir(dir), ServerOnly: true}, carriedOut
}

func errorOf[Q, R any](t *testing.T, c *Client, op Op[Q, R], request Q) error {
	_, err := op.Call(t.Context(), c, request, nil)
	return err
}

func TestAnOlderServerGetsNoOptionThatItWouldIgnore(t *testing.T) {
	c, carriedOut := olderServer(t)
	volume := Export{Volume: "v"}
	for option, err := range map[string]error{
		"verify_duplicates": errorOf(t, c, SetPool, Settings{Copies: 2, VerifyDuplicates: new(true)}),
		"multihost":         errorOf(t, c, SetPool, Settings{Multihost: new(false)}),
		"read_only":         errorOf(t, c, SetVolume, VolumeSettings{Export: volume, ReadOnly: new(true)}),
		"max_iops":          errorOf(t, c, SetVolume, VolumeSettings{Export: volume, MaxIOPS: new(int64(0))}),
	} {
		if err == nil || !strings.Contains(err.Error(), option) || !strings.Contains(err.Error(), "restart") {
			t.Errorf("with %s: %v", option, err)
		}
	}
	if n := carriedOut.Load(); n != 0 {
		t.Errorf("the server carried out %d of the requests", n)
	}
	for i, err := range []error{
		errorOf(t, c, SetPool, Settings{Copies: 2, Compression: "zstd", AutoDefrag: new(false)}),
		errorOf(t, c, SetVolume, VolumeSettings{Export: volume, Exclusive: new(true)}),
		errorOf(t, c, DeleteSnapshot, Identity{Export{"v", "s"}, "1"}),
		errorOf(t, c, AddDevice, NewDevice{pooldir.Admission{SizeBytes: 1, Force: true}, "/dev/sdd", "d", true}),
	} {
		if err != nil {
			t.Errorf("request %d has only released options: %v", i, err)
		}
	}
}

func TestAnOlderServerIsShownWithMultihostOn(t *testing.T) {
	c, _ := olderServer(t)
	report, err := Status.Call(t.Context(), c, None{}, nil)
	set, setErr := SetPool.Call(t.Context(), c, Settings{Copies: 2}, nil)
	for _, s := range []pool.Status{report.Status, set} {
		if err != nil || setErr != nil || !s.Multihost {
			t.Errorf("multihost is %v: %v, %v", s.Multihost, err, setErr)
		}
	}
}
