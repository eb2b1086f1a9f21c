package pool

import (
	"path/filepath"
	"slices"
	"testing"

	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/wire"
)

func TestMinLZIsAnnouncedFromItsFirstUseOn(t *testing.T) {
	r := loadFixture(t, filepath.Join("testdata", "format-2"))
	for _, step := range []struct {
		method    string
		announced bool
	}{{"s2", false}, {"minlz", true}, {"zstd", true}} {
		r.open()
		r.must(r.SetCompression(step.method))
		r.core.Abandon()
		s, opening, err := stores.Open(membersOf(r.disks...), r.options)
		r.must(err)
		if s.Jobs.Stop(); slices.Contains(opening.Features, wire.MinLZBlocks) != step.announced {
			t.Errorf("with %s the features are %q", step.method, opening.Features)
		}
	}
}
