package driver

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"dedupvol/csi/internal/rig"
	"dedupvol/csi/internal/service"
)

// with returns a claim on the same volume with another capability.
func with(c *rig.Claim, filesystem string, mode csi.VolumeCapability_AccessMode_Mode, options ...string) *rig.Claim {
	other := *c
	other.Capability = rig.Capability(filesystem)
	other.Capability.AccessMode.Mode = mode
	if len(options) > 0 {
		other.Capability.GetMount().MountFlags = options
	}
	return &other
}

const (
	shared = csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER
	single = csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
	reader = csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY
)

func TestOnlyAReadableVolumeWithoutDataIsFormatted(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	raw, ext4, blank := w.published("raw", rig.Block), w.published("ext4", "ext4"), w.claim("blank", "ext4")
	blank.SizeBytes = 20 * mib
	w.do(raw.Unpublish, raw.Unstage, ext4.Unpublish, ext4.Unstage, blank.Create)
	w.want(codes.FailedPrecondition, "holds data but no file system", with(raw, "ext4", shared).Stage(ctx))
	w.want(codes.FailedPrecondition, "holds ext4, and not xfs", with(ext4, "xfs", shared).Stage(ctx))
	w.want(codes.FailedPrecondition, "read-only", with(blank, "ext4", reader).Stage(ctx))
	w.want(codes.FailedPrecondition, "too small", with(blank, "xfs", shared).Stage(ctx))
	w.edit(func(n *modelNode) { n.broken["Read"] = syscall.EIO })
	for _, c := range []*rig.Claim{blank, ext4} {
		w.want(codes.Internal, "cannot be read", c.Stage(ctx))
	}
	w.wantNothingStaged()
	w.edit(func(n *modelNode) { clear(n.broken) })
	w.do(with(ext4, "", shared).Stage, ext4.Publish)
	w.wantData(ext4, "ext4")
}

func TestStagingOnOtherTerms(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c := w.published("v", "ext4")
	for _, other := range []*rig.Claim{with(c, "xfs", shared), with(c, rig.Block, shared), with(c, "ext4", reader), with(c, "ext4", shared, "noatime")} {
		w.want(codes.AlreadyExists, "another capability", other.Stage(ctx))
	}
	for _, other := range []*rig.Claim{with(c, "btrfs", shared), with(c, "ext4", csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY), with(c, "", shared, "noatime,bind")} {
		w.want(codes.FailedPrecondition, "not supported", other.Stage(ctx))
		w.want(codes.FailedPrecondition, "not supported", other.Publish(ctx))
	}
	elsewhere := *c
	elsewhere.Name = "elsewhere"
	w.want(codes.FailedPrecondition, "staged at", elsewhere.Stage(ctx))
	w.want(codes.FailedPrecondition, "not staged at", elsewhere.Publish(ctx))
	w.do(elsewhere.Unpublish, elsewhere.Unstage)
	elsewhere.Dir = "relative"
	w.want(codes.InvalidArgument, "not absolute", elsewhere.Stage(ctx))
	w.want(codes.FailedPrecondition, "still published", c.Unstage(ctx))
	w.want(codes.FailedPrecondition, "still staged", c.Delete(ctx))
	w.wantData(c, "v")

	w.do(c.Unpublish, c.Unstage)
	w.pool.Run("volume", "set", "csi-v", "--read-only")
	w.want(codes.FailedPrecondition, "read-only in the pool", c.Stage(ctx))
	w.do(with(c, "ext4", reader).Stage, with(c, "ext4", reader).Publish)
	w.want(codes.FailedPrecondition, "staged read-only", c.Grow(ctx))
	c.Pod = "2"
	w.want(codes.FailedPrecondition, "staged read-only", c.Publish(ctx))
}

func TestASecondPublication(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	for _, filesystem := range []string{"ext4", rig.Block} {
		c := w.published("v", filesystem)
		second := *c
		second.ReadOnly = true
		w.want(codes.AlreadyExists, "read-only flag", second.Publish(ctx))
		w.want(codes.AlreadyExists, "another capability", with(c, filesystem, single).Publish(ctx))
		if second.Pod = "2"; filesystem == rig.Block {
			w.want(codes.FailedPrecondition, "for all its users or for none", second.Publish(ctx))
			second.ReadOnly = false
		}
		w.want(codes.FailedPrecondition, "second path", with(&second, filesystem, single).Publish(ctx))
		w.want(codes.FailedPrecondition, "another access type", with(&second, "xfs", shared).Publish(ctx))
		w.do(second.Publish, c.Unpublish)
		w.wantData(&second, "v")
		w.do(second.Unpublish, with(c, filesystem, single).Publish)
		w.want(codes.FailedPrecondition, "second path", second.Publish(ctx))
		w.must(w.node.write(c.TargetPath(), "more"))
		w.do(c.Unpublish, c.Unstage, c.Delete)
		w.wantNothingLeft()
	}
}

func TestOtherMountsAndFilesAreLeftAlone(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c, intruder := w.published("v", "ext4"), w.claim("intruder", "ext4")
	w.do(intruder.Create)
	userFile := filepath.Join(c.StagingPath(), deviceFile)
	w.must(os.WriteFile(userFile, nil, 0o600))
	samePaths := *c
	samePaths.ID = intruder.ID
	w.want(codes.FailedPrecondition, "something else is mounted", samePaths.Stage(ctx))
	w.do(samePaths.Unpublish, samePaths.Unstage, intruder.Stage)
	publish := &csi.NodePublishVolumeRequest{VolumeId: intruder.ID, StagingTargetPath: intruder.StagingPath(), TargetPath: c.TargetPath(), VolumeCapability: c.Capability}
	w.want(codes.FailedPrecondition, "something else is mounted", rig.ErrorOf(w.NodePublishVolume(ctx, publish)))
	w.want(codes.NotFound, "neither staged nor published", rig.ErrorOf(samePaths.Space(ctx)))
	w.wantData(c, "v")

	w.must(os.WriteFile(intruder.TargetPath(), []byte("data"), 0o600))
	w.want(codes.Internal, "so it stays", intruder.Unpublish(ctx))
	w.must(rig.ErrorOf(os.Stat(userFile)), rig.ErrorOf(os.Stat(intruder.TargetPath())))
}

func TestARebootEndsAllUses(t *testing.T) {
	w := newWorld(t)
	first, second := w.published("first", "xfs"), w.published("second", rig.Block)
	w.edit(func(n *modelNode) {
		n.flush(0)
		n.flush(1)
		clear(n.mounts)
		clear(n.devices[:])
	})
	records, _ := filepath.Glob(w.driver.config.StateDir + "/*")
	w.must(os.Truncate(records[0], 9))
	w.want(codes.FailedPrecondition, "not staged", first.Publish(t.Context()))
	w.do(second.Stage, second.Publish, first.Stage, first.Publish) // each gets the other's device
	w.wantData(first, "first")
	w.wantData(second, "second")
}

func TestMountsOutliveTheirRecords(t *testing.T) {
	w := newWorld(t)
	forget := func() { w.must(os.RemoveAll(w.driver.config.StateDir), os.Mkdir(w.driver.config.StateDir, 0o700)) }
	for _, filesystem := range allKinds {
		c := w.published("v", filesystem)
		forget()
		w.do(c.Stage, c.Publish, c.Grow)
		w.wantData(c, "v")
		forget()
		w.do(c.Unpublish, c.Unstage, c.Delete)
		w.wantNothingLeft()
	}
}

func TestAFailedDevice(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c := w.published("v", "ext4")
	w.wantTroubles(c)
	w.edit(func(n *modelNode) { n.broken["the file system"] = errors.New("errors") })
	w.wantTroubles(c, "FilesystemErrors")
	w.edit(func(n *modelNode) { n.devices[0].failure, n.broken["Flush"] = "the server was away", syscall.EIO })
	w.wantTroubles(c, "DeviceLost")
	second := *c
	second.Pod = "2"
	for _, do := range []call{c.Stage, second.Publish, c.Grow} {
		w.want(codes.FailedPrecondition, "the server was away", do(ctx))
	}
	w.must(rig.ErrorOf(c.Snapshot(ctx, "what is left")))

	w.pool.Run("volume", "delete", "csi-v")
	w.do(c.Unpublish, c.Unstage)
	w.wantNothingStaged()
	w.want(codes.NotFound, "has none", c.Unstage(ctx))
}

// wantOutage wants the calls that need the server to be worth repeating, and the driver to say why.
func (w *world) wantOutage(c *rig.Claim, reason string) {
	w.Helper()
	for _, do := range []call{c.Create, c.Stage, c.Publish, c.Grow, c.Unstage, c.Delete} {
		w.want(codes.Unavailable, "", do(w.Context()))
	}
	w.wantTroubles(c, reason)
	if probe, err := w.Probe(w.Context(), &csi.ProbeRequest{}); err != nil || probe.GetReady().GetValue() {
		w.Errorf("the probe gives %v, %v", probe, err)
	}
}

func TestWhileAnEncryptedPoolIsLocked(t *testing.T) {
	w := newWorld(t)
	dir := rig.Dir(t, "")
	key, pool := filepath.Join(dir, "key"), rig.PoolAt(t, filepath.Join(dir, "pool"))
	w.must(os.WriteFile(key, []byte("a key that only this test knows"), 0o600))
	pool.Run("pool", "create", dir+"/device", "--size", "1G", "--encrypt", "--key-file", key)
	pool.Serve("--key-file", key)
	w.edit(func(n *modelNode) { n.Dir = pool.Dir })
	c := w.published("v", "ext4")
	pool.Server.Stop(syscall.SIGTERM)
	pool.Serve()
	w.wantOutage(c, "PoolLocked")
	pool.Run("pool", "unlock", "--key-file", key)
	rig.Await(t, "the server", func() bool { return c.Create(t.Context()) == nil })
	w.do(c.Unpublish, c.Unstage, c.Delete)
	w.wantNothingLeft()
}

func TestWhileTheServerIsAway(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c := w.published("v", "ext4")
	w.pool.Server.Stop(syscall.SIGKILL)
	w.wantOutage(c, "ServerAway")
	if health, err := w.NodeGetStorageHealth(ctx, &csi.NodeGetStorageHealthRequest{}); err != nil || len(health.GetBackendHealth()) != 1 ||
		health.GetBackendHealth()[0].GetStatus() != csi.StorageHealthErrorType_STORAGE_UNREACHABLE {
		t.Errorf("the storage's health is %v (%v)", health, err)
	}
	w.must(rig.ErrorOf(c.Space(ctx)), c.Unpublish(ctx))
	w.pool.Serve()
	w.wantTroubles(c)
	w.do(c.Unstage, c.Delete)
	w.wantNothingLeft()
}

func TestThePoolsTroubles(t *testing.T) {
	for reason, condition := range map[string]service.Condition{
		"":                   {CapacityBytes: 100, WritableBytes: 11},
		"PoolNearlyFull":     {CapacityBytes: 100, WritableBytes: 10},
		"PoolReadOnly":       {WritableBytes: 1, ReadOnly: true},
		"PoolUnderprotected": {WritableBytes: 1, UnderprotectedBytes: 1},
		"PoolHasBadBlocks":   {WritableBytes: 1, BadBlocks: 1},
	} {
		got := ""
		for _, entry := range poolTroubles(condition) {
			got += entry.GetReason()
		}
		if got != reason {
			t.Errorf("%+v gives %q; want %q", condition, got, reason)
		}
	}
}

func TestMountOptionsAndSecretsAreNeitherLoggedNorRecorded(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c := w.claim("v", "ext4")
	request := c.CreateRequest()
	request.Secrets = map[string]string{"key": "hunter2"}
	w.must(rig.ErrorOf(w.CreateVolume(ctx, request)), c.Create(ctx), with(c, "ext4", shared, "key=hunter2").Stage(ctx))
	w.want(codes.AlreadyExists, "", with(c, "ext4", shared, "key=hunter2", "noatime").Stage(ctx))
	records, _ := filepath.Glob(w.driver.config.StateDir + "/*")
	record, err := os.ReadFile(records[0])
	w.must(err)
	if text := w.log.String() + string(record); strings.Contains(text, "hunter2") || !strings.Contains(text, "code=AlreadyExists") {
		t.Errorf("the log and the record are:\n%s", text)
	}
}
