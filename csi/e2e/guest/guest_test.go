//go:build guest

package guest

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"dedupvol/csi/internal/rig"
	"dedupvol/csi/internal/rig/sanitytest"
)

func TestSanityOfFilesystems(t *testing.T) { sanity(t, "mount") }
func TestSanityOfRawBlocks(t *testing.T)   { sanity(t, "block") }

func sanity(t *testing.T, accessType string) {
	n := newNode(t)
	sanitytest.Run(t, n.socket, n.pods, accessType)
	n.wantNothingLeft()
}

func TestLifeOfExt4(t *testing.T)     { life(t, "ext4") }
func TestLifeOfXFS(t *testing.T)      { life(t, "xfs") }
func TestLifeOfRawBlock(t *testing.T) { life(t, rig.Block) }

// life writes, snapshots, clones and grows a volume, kills the driver and the server, and reads it all back.
func life(t *testing.T, filesystem string) {
	n, ctx := newNode(t, "--node-expansion-only"), t.Context()
	c, clone, restored := n.claim("v", filesystem), n.claim("clone", filesystem), n.claim("restored", filesystem)
	first, second, third, last := noise(mib), noise(mib), noise(mib), noise(mib)
	n.start(c)
	n.wantTroubles(c)

	// What is still in the page cache belongs in a snapshot or clone too.
	f := n.write(c, first, 0)
	snapshot, err := c.Snapshot(ctx, "s")
	n.must(err, rig.ErrorOf(f.WriteAt(second, 0)))
	clone.Source, clone.ReadOnly = rig.FromVolume(c.ID), true
	n.start(clone) // beside its origin, which has the same UUID
	n.must(f.Close())
	if w, err := open(clone, os.O_WRONLY); err == nil {
		if _, err := w.Write(last); w.Close() != nil || !errors.Is(err, syscall.EPERM) {
			t.Errorf("a write to a volume that is published read-only gives %v", err)
		}
	} else if !errors.Is(err, syscall.EROFS) {
		t.Error(err)
	}

	farOffset := c.SizeBytes + mib
	c.SizeBytes *= 3
	n.do(c.Grow)
	n.wantFilled(c)
	n.writeAndSync(c, third, farOffset)

	n.driver.Stop(syscall.SIGKILL)
	n.writeAndSync(c, first, mib) // no I/O depends on the driver
	n.pool.Server.Stop(syscall.SIGKILL)
	written := make(chan error, 1)
	go func() {
		f, err := open(c, os.O_WRONLY)
		if err == nil {
			err = errors.Join(rig.ErrorOf(f.WriteAt(last, 2*mib)), f.Sync(), f.Close())
		}
		written <- err
	}()
	n.startDriver()
	n.wantTroubles(c, "ServerAway")
	n.pool.Serve()
	n.must(<-written)
	n.wantTroubles(c)

	// Staging anew drops the page cache, so these reads come from the pool.
	n.stop(c)
	n.start(c)
	n.wantData(c, bytes.Join([][]byte{second, first, last}, nil), 0)
	n.wantData(c, third, farOffset)
	n.wantDiscards(c)
	n.stop(c)
	n.do(c.Delete)

	restored.Source, restored.SizeBytes = rig.FromSnapshot(snapshot), c.SizeBytes
	n.start(restored)
	n.must(rig.ErrorOf(n.DeleteSnapshot(ctx, &csi.DeleteSnapshotRequest{SnapshotId: snapshot})))
	n.wantFilled(restored)
	n.wantData(restored, first, 0)
	n.wantData(clone, second, 0)
	for _, c := range []*rig.Claim{restored, clone} {
		n.stop(c)
		n.do(c.Delete)
	}
	n.wantNothingLeft()
	n.pool.Run("check")
}

// wantDiscards wants the pool to get back the first 3 MiB of what was written.
func (n *node) wantDiscards(c *rig.Claim) {
	before := n.referencedBytes()["csi-"+c.Name]
	if c.Capability.GetBlock() != nil {
		rig.Run(n, "blkdiscard", "--force", "--length", "3M", c.TargetPath())
	} else {
		n.must(os.Remove(filepath.Join(c.TargetPath(), "file")))
	}
	rig.Await(n, "the discards", func() bool {
		syscall.Sync()
		return n.referencedBytes()["csi-"+c.Name] <= before-3*mib
	})
}

func TestAFailedDeviceIsReportedAndStagedAnew(t *testing.T) {
	n := newNode(t, "--max-pause", "2")
	c, data := n.claim("v", "xfs"), noise(mib)
	n.start(c)
	n.writeAndSync(c, data, 0)
	n.pool.Server.Stop(syscall.SIGKILL)
	f := n.write(c, data, mib)
	if err := errors.Join(f.Sync(), f.Close()); err == nil {
		t.Error("a write was synced without a server")
	}
	n.pool.Serve()
	n.wantTroubles(c, "DeviceLost")
	n.want(codes.FailedPrecondition, "the server was away", c.Stage(t.Context()))
	n.stop(c)
	n.start(c)
	n.wantTroubles(c)
	n.wantData(c, data, 0)
	n.stop(c)
	n.wantNothingStaged()
}

// A published raw device is only a bound node, which nobody need have open.
func TestAPublishedRawDeviceNeverShowsAnotherVolume(t *testing.T) {
	n := newNode(t)
	first, second, secret := n.claim("first", rig.Block), n.claim("second", rig.Block), noise(4096)
	n.start(first)
	output, err := exec.Command(os.Getenv(rig.ServerVariable), "detach", "csi-first", "--pool", n.pool.Dir).CombinedOutput()
	if err == nil {
		t.Errorf("it was detached while it was published: %s", output)
	} else {
		n.pool.Run("detach", "--force", "csi-first")
	}
	n.start(second)
	n.writeAndSync(second, secret, 0)
	if f, err := open(first, os.O_RDONLY); err == nil {
		got, _ := io.ReadAll(io.LimitReader(f, int64(len(secret)))) // a lost device gives an error, or nothing
		if n.must(f.Close()); bytes.Equal(got, secret) {
			t.Error("the first volume's path shows the second volume")
		}
	}
	n.wantTroubles(first, "DeviceLost")
	n.stop(first)
	n.wantData(second, secret, 0)
	n.stop(second)
	n.wantNothingStaged()
}

func TestDataWithoutAReadableFilesystemIsNotFormatted(t *testing.T) {
	n, ctx := newNode(t), t.Context()
	raw, mounted, data := n.claim("v", rig.Block), n.claim("v", "ext4"), noise(4096)
	n.start(raw)
	n.writeAndSync(raw, data, 0)
	n.stop(raw)
	n.do(mounted.Create)
	n.want(codes.FailedPrecondition, "holds data but no file system", mounted.Stage(ctx))

	n.pool.Server.Stop(syscall.SIGTERM)
	mend := n.spoil(data)
	n.pool.Serve()
	n.want(codes.Internal, "cannot be read", mounted.Stage(ctx))
	n.wantTroubles(raw, "PoolHasBadBlocks")
	n.wantNothingStaged()

	n.pool.Server.Stop(syscall.SIGTERM)
	mend()
	n.pool.Serve()
	n.start(raw)
	n.wantData(raw, data, 0)
	n.stop(raw)
}

// spoil damages a stored block on the pool's disk, and returns a function that mends it.
func (n *node) spoil(block []byte) (mend func()) {
	write := func(data []byte, offset int64) {
		disk, err := os.OpenFile(os.Getenv(diskVariable), os.O_WRONLY|os.O_SYNC, 0)
		n.must(err)
		n.must(rig.ErrorOf(disk.WriteAt(data, offset)), disk.Close())
	}
	disk, err := os.Open(os.Getenv(diskVariable))
	n.must(err)
	defer disk.Close()
	window := make([]byte, mib+len(block))
	for offset := int64(0); !errors.Is(err, io.EOF); offset += mib {
		_, err = disk.ReadAt(window, offset)
		if i := bytes.Index(window, block); i >= 0 {
			write([]byte("spoilt"), offset+int64(i))
			return func() { write(block, offset+int64(i)) }
		}
	}
	n.Fatal("the block is not on the disk")
	return nil
}

// This one runs among the units of a real systemd, whose dedupvol.service serves the default pool.
func TestUnderSystemd(t *testing.T) {
	n := nodeOn(t, rig.PoolAt(t, "/var/lib/dedupvol"))
	c, data := n.claim("v", "ext4"), noise(mib)
	n.start(c)
	if units := rig.Run(t, "systemctl", "list-units", "--state=active", "dedupvol-nbd*"); !strings.Contains(units, "Keeper of") {
		t.Errorf("the keeper has no unit of its own:\n%s", units)
	}
	if journal := rig.Run(t, "journalctl", "--no-pager", "_PID=1"); !strings.Contains(journal, "dedupvol attaches or detaches a volume") {
		t.Errorf("attach had no scope of its own:\n%s", journal)
	}
	f := n.write(c, data, 0)
	n.driver.Stop(syscall.SIGKILL)
	rig.Run(t, "systemctl", "restart", "dedupvol")
	n.must(f.Sync(), f.Close())
	n.startDriver()
	n.stop(c)
	n.start(c)
	n.wantData(c, data, 0)
	n.stop(c)
	n.do(c.Delete)
	n.wantNothingLeft()
}
