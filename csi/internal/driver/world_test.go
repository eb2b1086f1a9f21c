package driver

import (
	"context"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/rig"
	"dedupvol/csi/internal/service"
)

const mib = 1 << 20

var allKinds = []string{"ext4", "xfs", rig.Block}

func TestMain(m *testing.M) { rig.Main(m, rig.ServerVariable) }

// world is a driver behind its socket, on a modelNode with a real server.
type world struct {
	*testing.T
	rig.Client
	pool         *rig.Pool
	node         *modelNode
	driver       *Driver
	socket, pods string
	log          syncedText
}

type syncedText struct {
	sync.Mutex
	text strings.Builder
}

func (s *syncedText) Write(data []byte) (int, error) {
	s.Lock()
	defer s.Unlock()
	return s.text.Write(data)
}

func (s *syncedText) String() string {
	s.Lock()
	defer s.Unlock()
	return s.text.String()
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	dir := rig.Dir(t, "/dev/shm") // every change to the pool is synced
	w := &world{T: t, pool: rig.NewPool(t, dir, ""), socket: filepath.Join(dir, "csi.sock"), pods: filepath.Join(dir, "pods")}
	w.node = &modelNode{
		Client: service.Client{Dir: w.pool.Dir}, step: func(string) {},
		disks: map[string]*disk{}, mounts: map[string]mount{}, broken: map[string]error{},
	}
	w.driver = New(Config{NodeID: "node1", Version: "test", StateDir: filepath.Join(dir, "mounts")}, w.node, w.node)
	w.must(os.Mkdir(w.driver.config.StateDir, 0o700), os.Mkdir(w.pods, 0o700))
	listener, err := net.Listen("unix", w.socket)
	w.must(err)
	served := make(chan error)
	go func() { served <- w.driver.Serve(t.Context(), listener, slog.New(slog.NewTextHandler(&w.log, nil))) }()
	t.Cleanup(func() {
		if err := <-served; err != nil || len(w.node.faults) > 0 {
			t.Errorf("the driver ended with %v, and the node saw the faults %q", err, w.node.faults)
		}
	})
	w.Client = rig.Dial(t, w.socket)
	return w
}

func (w *world) must(errs ...error) {
	w.Helper()
	for _, err := range errs {
		rig.Must(w, err)
	}
}

type call = func(context.Context) error

// do makes calls that must succeed.
func (w *world) do(calls ...call) {
	w.Helper()
	for _, c := range calls {
		w.must(c(w.Context()))
	}
}

// want wants an error with a code, and with some words in its message.
func (w *world) want(code codes.Code, words string, err error) {
	w.Helper()
	if s := status.Convert(err); s.Code() != code || !strings.Contains(s.Message(), words) {
		w.Errorf("got %v; want %v, and %q in the message", err, code, words)
	}
}

func (w *world) claim(name, filesystem string) *rig.Claim {
	return &rig.Claim{Client: w.Client, Name: name, SizeBytes: 400 * mib, Capability: rig.Capability(filesystem), Dir: w.pods}
}

// published returns a volume to which a pod has written its name.
func (w *world) published(name, filesystem string) *rig.Claim {
	w.Helper()
	c := w.claim(name, filesystem)
	w.do(c.Create, c.Stage, c.Publish)
	w.must(w.node.write(c.TargetPath(), name))
	return c
}

func (w *world) wantData(c *rig.Claim, data string) {
	w.Helper()
	if got := w.node.read(c.TargetPath()); got != data {
		w.Errorf("%s holds %q; want %q", c.Name, got, data)
	}
}

func (w *world) wantTroubles(c *rig.Claim, want ...string) {
	w.Helper()
	if got, err := c.Troubles(w.Context()); err != nil || !slices.Equal(got, want) {
		w.Errorf("the troubles of %s are %q (%v); want %q", c.Name, got, err, want)
	}
}

// edit changes the model behind the driver's back.
func (w *world) edit(change func(*modelNode)) {
	w.node.mu.Lock()
	defer w.node.mu.Unlock()
	change(w.node)
}

// wantNothingStaged wants no device, no mount, no record, and no file but the staging directories.
func (w *world) wantNothingStaged() {
	w.Helper()
	w.edit(func(n *modelNode) {
		if len(n.mounts) > 0 || n.devices != [len(n.devices)]device{} {
			w.Errorf("left are the mounts %v and the devices %v", n.mounts, n.devices[:4])
		}
	})
	for _, pattern := range []string{w.driver.config.StateDir + "/*", w.pods + "/*-pod*", w.pods + "/*/*"} {
		if left, _ := filepath.Glob(pattern); len(left) > 0 {
			w.Errorf("left are %q", left)
		}
	}
}

func (w *world) wantNothingLeft() {
	w.Helper()
	w.wantNothingStaged()
	if left, err := w.node.List(w.Context()); err != nil || len(left.Volumes) > 0 {
		w.Errorf("left are the volumes %+v (%v)", left.Volumes, err)
	}
}
