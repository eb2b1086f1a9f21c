package driver

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"dedupvol/csi/internal/rig"
	"dedupvol/csi/internal/rig/sanitytest"
	"dedupvol/csi/internal/service"
)

// The same suite runs on a real kernel in the guest.
func TestSanityOnTheModel(t *testing.T) {
	w := newWorld(t)
	sanitytest.Run(t, w.socket, w.pods, "mount", "block")
	w.wantNothingLeft()
}

func TestTheSizeOfANewVolume(t *testing.T) {
	w := newWorld(t)
	source := w.claim("source", "ext4")
	w.do(source.Create)
	for i, c := range []struct {
		filesystem            string
		clone                 bool
		required, limit, want int64
		code                  codes.Code
	}{
		{"ext4", false, 0, 0, defaultBytes, codes.OK},
		{"ext4", false, 0, 20*mib + 1, 20 * mib, codes.OK},
		{"", false, 1, 0, leastExt4Bytes, codes.OK},
		{"XFS", false, mib, 0, leastXFSBytes, codes.OK},
		{rig.Block, false, 1e9, 0, 1e9 + 1536, codes.OK},
		{rig.Block, false, service.MaxVolumeBytes, 0, service.MaxVolumeBytes, codes.OK},
		{"ext4", true, 0, 0, source.SizeBytes, codes.OK},
		{"ext4", true, mib, 0, source.SizeBytes, codes.OK},
		{"ext4", true, 500 * mib, 500 * mib, 500 * mib, codes.OK},
		{"ext4", true, mib, 399 * mib, 0, codes.OutOfRange},
		{"xfs", false, mib, 299 * mib, 0, codes.OutOfRange},
		{rig.Block, false, 1e9, 1e9, 0, codes.OutOfRange},
		{rig.Block, false, math.MaxInt64, 0, 0, codes.OutOfRange},
		{rig.Block, false, -1, 0, 0, codes.InvalidArgument},
		{rig.Block, false, 2 * mib, mib, 0, codes.InvalidArgument},
		{"ntfs", false, mib, 0, 0, codes.InvalidArgument},
	} {
		request := w.claim(fmt.Sprint("v", i), c.filesystem).CreateRequest()
		if request.CapacityRange = (&csi.CapacityRange{RequiredBytes: c.required, LimitBytes: c.limit}); c.clone {
			request.VolumeContentSource = rig.FromVolume(source.ID)
		}
		for range 2 {
			if got, err := w.CreateVolume(t.Context(), request); status.Code(err) != c.code || got.GetVolume().GetCapacityBytes() != c.want {
				t.Errorf("%+v gives %v, %v", c, got, err)
			}
		}
	}
}

func TestEveryNameGetsAVolumeOfItsOwn(t *testing.T) {
	w := newWorld(t)
	long, ids := strings.Repeat("x", maxStringBytes-1), map[string]bool{}
	for _, name := range []string{"a", "A", "a b", "a_b", "a/b", "a@b", "../a", "-a", "..", "é", "\n", long + "1", long + "2", long[:maxPlainBytes], strings.Repeat("<", maxStringBytes)} {
		c := w.claim(name, "ext4")
		w.do(c.Create)
		snapshot, err := c.Snapshot(t.Context(), name)
		w.must(err, rig.ErrorOf(w.GetSnapshot(t.Context(), &csi.GetSnapshotRequest{SnapshotId: snapshot})))
		for _, id := range []string{c.ID, snapshot} {
			if ids[id] || len(id) > maxStringBytes {
				t.Errorf("%q gets the ID %q, which is taken or too long", name, id)
			}
			ids[id] = true
		}
	}
	for _, name := range []string{long + "12", "a\x00", "a\u0085"} {
		w.want(codes.InvalidArgument, "the name", w.claim(name, "ext4").Create(t.Context()))
	}
}

func TestVolumesThatTheDriverDidNotMakeAreNotTouched(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	own := w.claim("own", "ext4")
	w.do(own.Create)
	snapshot, err := own.Snapshot(ctx, "s")
	w.must(err)
	w.pool.Run("volume", "create", "home", "--size", "1G")
	w.pool.Run("volume", "create", "csi-lookalike", "--size", "1G")
	w.pool.Run("snapshot", "create", "csi-own@by-hand")
	w.pool.Run("snapshot", "clone", "csi-own@by-hand", "csi-copy")
	renamed := w.claim("old", "ext4")
	w.do(renamed.Create)
	w.pool.Run("volume", "rename", "csi-old", "csi-new")
	before := w.pool.Run("pool", "history")

	poolID, _, _ := strings.Cut(own.ID, "/")
	for _, name := range []string{"home", "csi-lookalike", "csi-copy", "csi-new", "csi-own@by-hand", "csisnap-s", "../csi-own", ""} {
		c, clone := w.claim("c", "ext4"), w.claim("clone", "ext4")
		c.ID = poolID + "/" + name
		clone.Source = rig.FromVolume(c.ID)
		expand := &csi.ControllerExpandVolumeRequest{VolumeId: c.ID, CapacityRange: &csi.CapacityRange{RequiredBytes: 2 << 30}}
		for _, err := range []error{
			c.Stage(ctx), c.Publish(ctx), c.Grow(ctx), c.Unpublish(ctx), c.Unstage(ctx), clone.Create(ctx),
			rig.ErrorOf(c.Snapshot(ctx, "t")), rig.ErrorOf(c.Troubles(ctx)), rig.ErrorOf(w.ControllerExpandVolume(ctx, expand)),
		} {
			w.want(codes.NotFound, "", err)
		}
		w.do(c.Delete)
	}
	w.must(rig.ErrorOf(w.DeleteSnapshot(ctx, &csi.DeleteSnapshotRequest{SnapshotId: own.ID})))
	w.want(codes.AlreadyExists, "did not make", w.claim("lookalike", "ext4").Create(ctx))
	if list, err := w.ListVolumes(ctx, &csi.ListVolumesRequest{}); err != nil || len(list.GetEntries()) != 1 {
		t.Errorf("the list is %v (%v)", list, err)
	}
	if after := w.pool.Run("pool", "history"); after != before {
		t.Errorf("the pool was changed:\n%s", after)
	}
	w.must(rig.ErrorOf(w.GetSnapshot(ctx, &csi.GetSnapshotRequest{SnapshotId: snapshot})))
}

func TestSnapshotsAndClonesOutliveTheirSourcesAndAKilledServer(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c, clone, restored := w.published("v", "ext4"), w.claim("clone", "ext4"), w.claim("restored", "ext4")
	taken, err := w.CreateSnapshot(ctx, &csi.CreateSnapshotRequest{Name: "s", SourceVolumeId: c.ID})
	w.must(err)
	clone.Source, restored.Source = rig.FromVolume(c.ID), rig.FromSnapshot(taken.GetSnapshot().GetSnapshotId())
	w.do(clone.Create, c.Unpublish, c.Unstage)
	w.pool.Run("snapshot", "create", "csi-v@auto")
	w.pool.Run("snapshot", "hold", "csi-v@auto")
	w.want(codes.FailedPrecondition, "held", c.Delete(ctx))
	w.pool.Run("snapshot", "release", "csi-v@auto")
	w.do(c.Delete)
	w.pool.Server.Stop(syscall.SIGKILL)
	w.pool.Serve()

	again, err := w.CreateSnapshot(ctx, &csi.CreateSnapshotRequest{Name: "s", SourceVolumeId: c.ID})
	list, listErr := w.ListSnapshots(ctx, &csi.ListSnapshotsRequest{SourceVolumeId: c.ID})
	if w.must(err, listErr); !proto.Equal(again, taken) || len(list.GetEntries()) != 1 {
		t.Errorf("the snapshot was %v, is %v, and is listed as %v", taken, again, list)
	}
	for _, made := range []*rig.Claim{clone, restored} {
		w.do(made.Create, made.Stage, made.Publish)
		w.wantData(made, "v")
		got, err := w.ControllerGetVolume(ctx, &csi.ControllerGetVolumeRequest{VolumeId: made.ID})
		if !proto.Equal(got.GetVolume().GetContentSource(), made.Source) {
			t.Errorf("%s is %v (%v)", made.Name, got, err)
		}
	}
	for _, source := range []*csi.VolumeContentSource{nil, restored.Source, rig.FromSnapshot(c.ID)} {
		clone.Source = source
		w.want(codes.AlreadyExists, "was made from", clone.Create(ctx))
	}
	if found, err := w.node.Find(ctx, "csisnap-s"); err != nil || !found.Volumes[0].ReadOnly {
		t.Errorf("in the pool the snapshot is %+v (%v); want it read-only", found, err)
	}
}

func TestOtherNodesAndPools(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	here, there := w.driver.topology(), &csi.Topology{Segments: map[string]string{TopologyKey: "node2"}}
	c := w.claim("v", "ext4")
	request := c.CreateRequest()
	request.AccessibilityRequirements = &csi.TopologyRequirement{Requisite: []*csi.Topology{there}}
	w.want(codes.ResourceExhausted, "requisite", rig.ErrorOf(w.CreateVolume(ctx, request)))
	w.do(c.Create)
	w.want(codes.AlreadyExists, "on the node node1", rig.ErrorOf(w.CreateVolume(ctx, request)))
	request.AccessibilityRequirements = &csi.TopologyRequirement{Requisite: []*csi.Topology{there, here}, Preferred: []*csi.Topology{there}}
	if made, err := w.CreateVolume(ctx, request); err != nil || !proto.Equal(made.GetVolume().GetAccessibleTopology()[0], here) {
		t.Errorf("got %v, %v", made, err)
	}

	far, clone := *c, w.claim("clone", "ext4")
	far.ID = "0123/csi-v"
	clone.Source = rig.FromVolume(far.ID)
	w.want(codes.FailedPrecondition, "another pool", far.Delete(ctx))
	w.want(codes.NotFound, "another pool", far.Stage(ctx))
	w.want(codes.ResourceExhausted, "node of its source", clone.Create(ctx))

	// The provisioner asks with such an empty capability.
	vague := []*csi.VolumeCapability{{AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{}}, AccessMode: &csi.VolumeCapability_AccessMode{}}}
	for _, topology := range []*csi.Topology{nil, here, there} {
		got, err := w.GetCapacity(ctx, &csi.GetCapacityRequest{AccessibleTopology: topology, VolumeCapabilities: vague})
		roomy := got.GetAvailableCapacity() > 500*mib && got.GetAvailableCapacity() < 1<<30 && got.GetMaximumVolumeSize().GetValue() == service.MaxVolumeBytes
		if err != nil || roomy != (topology != there) {
			t.Errorf("the capacity at %v is %v (%v)", topology, got, err)
		}
	}
	for _, id := range []string{strings.Repeat("n", 64), "a/b"} {
		if place := New(Config{NodeID: id}, nil, nil).place(); !labelValue.MatchString(place) {
			t.Errorf("the node %q is at %q, which is no label", id, place)
		}
	}
}

func TestPagesMissNothingThatStays(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	var want, got []string
	for i := range 7 {
		c := w.claim(fmt.Sprint("v", i), "ext4")
		w.do(c.Create)
		want = append(want, c.ID)
	}
	for request := (&csi.ListVolumesRequest{MaxEntries: 3}); len(got) == 0 || request.StartingToken != ""; {
		list, err := w.ListVolumes(ctx, request)
		if w.must(err); len(list.GetEntries()) > 3 {
			t.Fatalf("a page is %v", list)
		}
		for _, entry := range list.GetEntries() {
			got = append(got, entry.GetVolume().GetVolumeId())
		}
		w.must(rig.ErrorOf(w.DeleteVolume(ctx, &csi.DeleteVolumeRequest{VolumeId: got[len(got)-1]})))
		request.StartingToken = list.GetNextToken()
	}
	if !slices.Equal(got, want) {
		t.Errorf("listed %q; want %q", got, want)
	}
	w.want(codes.InvalidArgument, "negative", rig.ErrorOf(w.ListVolumes(ctx, &csi.ListVolumesRequest{MaxEntries: -1})))
}

func TestGrowth(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c := w.published("v", "xfs")
	expand := func(required, limit int64) (*csi.ControllerExpandVolumeResponse, error) {
		return w.ControllerExpandVolume(ctx, &csi.ControllerExpandVolumeRequest{VolumeId: c.ID, CapacityRange: &csi.CapacityRange{RequiredBytes: required, LimitBytes: limit}})
	}
	for _, required := range []int64{500*mib - 1, mib} {
		if got, err := expand(required, 0); got.GetCapacityBytes() != 500*mib || !got.GetNodeExpansionRequired() {
			t.Errorf("growing to %d gives %v, %v", required, got, err)
		}
	}
	w.want(codes.OutOfRange, "whole blocks", rig.ErrorOf(expand(600*mib+1, 600*mib+1)))
	w.want(codes.OutOfRange, "largest", rig.ErrorOf(expand(math.MaxInt64, 0)))
	w.do(c.Grow)
	if space, err := c.Space(ctx); space.GetTotal() != 500*mib {
		t.Errorf("the file system has %v (%v)", space, err)
	}

	nodeOnly := New(Config{NodeExpansionOnly: true}, nil, nil)
	capabilities, err := nodeOnly.ControllerGetCapabilities(ctx, nil)
	if w.must(err); strings.Contains(capabilities.String(), "EXPAND_VOLUME") {
		t.Errorf("the capabilities are %v", capabilities)
	}
	w.want(codes.Unimplemented, "NodeExpandVolume", rig.ErrorOf(nodeOnly.ControllerExpandVolume(ctx, nil)))
}

func TestWhatIsNotSupportedIsRefusedOrNotConfirmed(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c := w.claim("v", "ext4")
	c.SizeBytes = 20 * mib
	request := c.CreateRequest()
	request.Parameters = map[string]string{"compression": "on"}
	w.want(codes.InvalidArgument, `"compression" is unknown`, rig.ErrorOf(w.CreateVolume(ctx, request)))
	request.Parameters = map[string]string{"csi.storage.k8s.io/pvc/name": "v"}
	w.must(rig.ErrorOf(w.CreateVolume(ctx, request)), c.Create(ctx))
	everywhere := with(c, "ext4", csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER)
	w.want(codes.InvalidArgument, "on one node", everywhere.Create(ctx))
	w.want(codes.AlreadyExists, "bytes", with(c, "xfs", shared).Create(ctx))
	for other, confirmed := range map[*rig.Claim]bool{c: true, with(c, rig.Block, reader): true, everywhere: false, with(c, "xfs", shared): false} {
		got, err := w.ValidateVolumeCapabilities(ctx, &csi.ValidateVolumeCapabilitiesRequest{VolumeId: c.ID, VolumeCapabilities: []*csi.VolumeCapability{other.Capability}})
		if err != nil || (got.GetConfirmed() != nil) != confirmed || (got.GetMessage() == "") != confirmed {
			t.Errorf("%v gives %v, %v", other.Capability, got, err)
		}
	}
	for code, want := range map[service.Code]codes.Code{service.NoSpace: codes.ResourceExhausted, service.Failed: codes.Unavailable, service.Exists: codes.Aborted, service.TooOld: codes.FailedPrecondition} {
		w.edit(func(n *modelNode) { n.broken["Make"] = &service.Error{Code: code, Message: "refused"} })
		w.want(want, "refused", rig.ErrorOf(c.Snapshot(ctx, "s")))
	}
}
