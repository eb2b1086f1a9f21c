package driver

// These tests are of what an operator does to the pool beside the driver.

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"dedupvol/csi/internal/rig"
	"dedupvol/csi/internal/service"
)

// importNoise makes a volume, not the driver's, of data that neither deduplicates nor compresses.
func (w *world) importNoise(volume string, sizeBytes int) {
	data, image := make([]byte, sizeBytes), filepath.Join(w.TempDir(), "image")
	w.must(rig.ErrorOf(rand.Read(data)), os.WriteFile(image, data, 0o600))
	w.pool.Run("volume", "import", volume, image)
}

// backUp replicates a volume to a new pool.
func (w *world) backUp(volume string) *rig.Pool {
	dir := rig.Dir(w, "/dev/shm")
	backup := rig.PoolAt(w, dir+"/pool")
	backup.Run("pool", "create", dir+"/device", "--size", "1G")
	w.pool.Run("replicate", volume, "--snapshot", "--to", backup.Dir)
	return backup
}

func (w *world) wantNoAdoption(volume, words string) {
	w.Helper()
	if _, err := Adopt(w.Context(), w.node, volume); err == nil || !strings.Contains(err.Error(), words) {
		w.Errorf("adopting %q gives %v; want %q", volume, err, words)
	}
}

func TestARestoredVolumeIsAdoptedUnderItsOldID(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c := w.published("v", "ext4")
	w.do(c.Unpublish, c.Unstage)
	backup := w.backUp("csi-v")
	w.pool.Run("volume", "delete", "--recursive", "csi-v")
	w.pool.Run("replicate", "csi-v", "--from", backup.Dir)
	w.wantNoAdoption("csi-v", "volume promote csi-v")
	w.pool.Run("volume", "promote", "csi-v")
	w.want(codes.NotFound, "not made by this driver", c.Stage(ctx))
	for range 2 {
		if id, err := Adopt(ctx, w.node, "csi-v"); id != c.ID || err != nil {
			t.Fatalf("adopted %q (%v); want %q", id, err, c.ID)
		}
	}
	w.do(c.Stage, c.Publish)
	w.wantData(c, "v")
	w.do(c.Unpublish, c.Unstage, c.Delete)
	w.wantNothingLeft()
}

func TestWhatCanBeAdopted(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c := w.claim("old", "ext4")
	w.do(c.Create)
	w.must(rig.ErrorOf(c.Snapshot(ctx, "s")), rig.ErrorOf(w.node.Make(ctx, service.Recipe{Name: "csi-theirs", SizeBytes: mib, Note: "another program's"})))
	w.wantNoAdoption("csi-theirs", "another program")
	w.wantNoAdoption("csi-absent", "has no volume")
	w.wantNoAdoption("csisnap-s", "volume rename")
	for _, name := range []string{"home", "csi-", "csi-a+b", "csi-" + strings.Repeat("x", maxPlainBytes+1)} {
		w.pool.Run("volume", "create", name, "--size", "1M")
		w.wantNoAdoption(name, "volume rename")
	}
	w.pool.Run("volume", "rename", "csi-old", "csi-new")
	id, err := Adopt(ctx, w.node, "csi-new")
	list, listErr := w.ListVolumes(ctx, &csi.ListVolumesRequest{})
	if w.must(err, listErr); len(list.GetEntries()) != 1 || list.GetEntries()[0].GetVolume().GetVolumeId() != id {
		t.Errorf("after adopting %s the list is %v", id, list)
	}
}

func TestAVolumeThatHasBecomeAReplicaIsNotStaged(t *testing.T) {
	w := newWorld(t)
	c := w.claim("v", "ext4")
	w.do(c.Create)
	backup := w.backUp("csi-v")
	backup.Run("volume", "promote", "csi-v")
	w.pool.Run("replicate", "csi-v", "--snapshot", "--from", backup.Dir)
	w.want(codes.FailedPrecondition, "volume promote csi-v", c.Stage(t.Context()))
	w.pool.Run("volume", "promote", "csi-v")
	w.do(c.Stage)
}

func TestAVolumeAtItsQuotaIsDegraded(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	c, other := w.claim("v", rig.Block), w.claim("other", rig.Block)
	w.importNoise("csi-v", mib)
	var err error
	c.ID, err = Adopt(ctx, w.node, "csi-v")
	w.must(err, other.Create(ctx))
	w.pool.Run("volume", "set", "csi-v", "--quota", "1028K")
	w.wantTroubles(c)
	w.pool.Run("volume", "set", "csi-v", "--quota", "1M")
	w.wantTroubles(c, "QuotaReached")
	list, err := w.ControllerListVolumeHealth(ctx, &csi.ControllerListVolumeHealthRequest{})
	if err != nil || len(list.GetEntries()) != 1 || list.GetEntries()[0].GetVolumeId() != c.ID {
		t.Errorf("the volumes in ill health are %v (%v)", list, err)
	}
}

// A write takes that space when it needs it. A node that counted it as used would get no claims, and so no writes.
func TestWhatIsKeptOfDeletionsCountsAsFree(t *testing.T) {
	w := newWorld(t)
	available := func() int64 {
		w.pool.Run("gc") // it makes the figures exact
		capacity, err := w.GetCapacity(t.Context(), &csi.GetCapacityRequest{})
		w.must(err)
		return capacity.GetAvailableCapacity()
	}
	w.pool.Run("pool", "set", "--keep-deleted", "1h")
	w.importNoise("alone", 16*mib)
	w.importNoise("shared", 8*mib)
	w.pool.Run("snapshot", "create", "shared@s")
	w.pool.Run("snapshot", "clone", "shared@s", "clone")
	before := available()
	w.pool.Run("volume", "delete", "alone")
	w.pool.Run("volume", "delete", "clone")
	if freed := available() - before; freed < 15*mib || freed > 17*mib {
		t.Errorf("the deletions free %d bytes; want 16 MiB", freed)
	}
}
