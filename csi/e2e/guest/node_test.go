//go:build guest

package guest

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/rig"
)

const (
	mib = 1 << 20
	// diskVariable names the disk for the pools. Only the guest's script sets it.
	diskVariable = "SCRATCH_DISK"
)

// node is a pool, its server, and a driver that runs as in a pod.
type node struct {
	*testing.T
	rig.Client
	pool         *rig.Pool
	driver       *rig.Process
	socket, pods string
	flags        []string
}

// newNode makes a pool on the guest's disk.
func newNode(t *testing.T, flags ...string) *node {
	disk := os.Getenv(diskVariable)
	if disk == "" {
		t.Fatal("this test runs only in the guest: use `make test-csi-guest`")
	}
	rig.Run(t, "blkdiscard", "--force", disk)
	return nodeOn(t, rig.NewPool(t, rig.Dir(t, ""), disk), flags...)
}

func nodeOn(t *testing.T, pool *rig.Pool, flags ...string) *node {
	dir := rig.Dir(t, "")
	n := &node{T: t, pool: pool, socket: filepath.Join(dir, "csi.sock"), pods: filepath.Join(dir, "pods with spaces"), flags: flags}
	n.must(os.Mkdir(n.pods, 0o700), syscall.Mount("", "/run", "", syscall.MS_SHARED, ""))
	n.Client = rig.Dial(t, n.socket)
	n.startDriver()
	return n
}

// startDriver gives the driver namespaces of its own. As in a pod, its mounts reach the host by
// propagation, and all that it has started dies with it.
func (n *node) startDriver() {
	command := n.pool.DriverCommand(n.socket, n.flags...)
	command.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWPID}
	n.driver = rig.Start(n, command)
	n.driver.AwaitSocket(n.socket)
	rig.Await(n, "the client to reach this driver", func() bool { return rig.ErrorOf(n.Probe(n.Context(), &csi.ProbeRequest{})) == nil })
}

func (n *node) must(errs ...error) {
	n.Helper()
	for _, err := range errs {
		rig.Must(n, err)
	}
}

// do makes calls that must succeed.
func (n *node) do(calls ...func(context.Context) error) {
	n.Helper()
	for _, call := range calls {
		n.must(call(n.Context()))
	}
}

func (n *node) want(code codes.Code, words string, err error) {
	n.Helper()
	if s := status.Convert(err); s.Code() != code || !strings.Contains(s.Message(), words) {
		n.Errorf("got %v; want %v, and %q in the message", err, code, words)
	}
}

func (n *node) claim(name, filesystem string) *rig.Claim {
	c := &rig.Claim{Client: n.Client, Name: name, SizeBytes: 64 * mib, Capability: rig.Capability(filesystem), Dir: n.pods}
	if filesystem == "xfs" {
		c.SizeBytes = 300 * mib
	}
	return c
}

func (n *node) start(c *rig.Claim) { n.Helper(); n.do(c.Create, c.Stage, c.Publish) }
func (n *node) stop(c *rig.Claim)  { n.Helper(); n.do(c.Unpublish, c.Unstage) }

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data) // it never fails
	return data
}

// open opens the raw volume, or one file in the file system.
func open(c *rig.Claim, flags int) (*os.File, error) {
	if c.Capability.GetBlock() != nil {
		return os.OpenFile(c.TargetPath(), flags&^os.O_CREATE, 0)
	}
	return os.OpenFile(filepath.Join(c.TargetPath(), "file"), flags, 0o600)
}

// write writes as a pod does, and returns the file, which is neither synced nor closed.
func (n *node) write(c *rig.Claim, data []byte, offset int64) *os.File {
	n.Helper()
	f, err := open(c, os.O_RDWR|os.O_CREATE)
	n.must(err)
	n.must(rig.ErrorOf(f.WriteAt(data, offset)))
	return f
}

func (n *node) writeAndSync(c *rig.Claim, data []byte, offset int64) {
	n.Helper()
	f := n.write(c, data, offset)
	n.must(f.Sync(), f.Close())
}

func (n *node) wantData(c *rig.Claim, want []byte, offset int64) {
	n.Helper()
	f, err := open(c, os.O_RDONLY)
	n.must(err)
	defer f.Close()
	got := make([]byte, len(want))
	if _, err := f.ReadAt(got, offset); err != nil || !bytes.Equal(got, want) {
		n.Fatalf("%s does not hold what was written at %d (%v)", c.Name, offset, err)
	}
}

// wantFilled wants the device or the file system to have about the volume's size.
func (n *node) wantFilled(c *rig.Claim) {
	n.Helper()
	if space, err := c.Space(n.Context()); space.GetTotal() < c.SizeBytes*3/4 || space.GetTotal() > c.SizeBytes {
		n.Errorf("%s has %d bytes, and shows %v (%v)", c.Name, c.SizeBytes, space, err)
	}
}

func (n *node) wantTroubles(c *rig.Claim, want ...string) {
	n.Helper()
	if got, err := c.Troubles(n.Context()); err != nil || !slices.Equal(got, want) {
		n.Errorf("the troubles of %s are %q (%v); want %q", c.Name, got, err, want)
	}
}

// referencedBytes returns what each volume of the pool maps.
func (n *node) referencedBytes() map[string]int64 {
	var volumes []struct {
		Name  string `json:"name"`
		Bytes int64  `json:"referenced_bytes"`
	}
	n.must(json.Unmarshal([]byte(n.pool.Run("volume", "list", "--json")), &volumes))
	figures := map[string]int64{}
	for _, v := range volumes {
		figures[v.Name] = v.Bytes
	}
	return figures
}

func (n *node) wantNothingStaged() {
	n.Helper()
	for _, pattern := range []string{"/sys/block/nbd*/pid", filepath.Dir(n.socket) + "/mounts/*", n.pods + "/*/*", n.pods + "/*-pod*"} {
		if left, _ := filepath.Glob(pattern); len(left) > 0 {
			n.Errorf("left are %q", left)
		}
	}
	if mounts, err := os.ReadFile("/proc/self/mountinfo"); err != nil || bytes.Contains(mounts, []byte(filepath.Dir(n.socket))) {
		n.Errorf("left are mounts (%v):\n%s", err, mounts)
	}
}

func (n *node) wantNothingLeft() {
	n.Helper()
	n.wantNothingStaged()
	if left := n.referencedBytes(); len(left) > 0 {
		n.Errorf("left are the volumes %v", left)
	}
}
