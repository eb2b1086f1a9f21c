package integration

import (
	"os"
	"testing"
)

func TestPoolImport(t *testing.T) {
	t.Parallel()
	original := newPool(t, 3, 64*mib)
	original.load("early", randomBytes(7, 24*mib))
	original.stop()
	stale := copySparse(t, original.devices[1], original.path("stale.img"))
	original.serve()
	exports := original.history(24 * mib)
	original.retire()

	// copies returns the three devices under new names.
	copies := func(t *testing.T) (a, b, c string) {
		dir := scratch(t)
		return copySparse(t, original.devices[0], dir+"/x"), copySparse(t, original.devices[1], dir+"/y"),
			copySparse(t, original.devices[2], dir+"/z")
	}
	// refused wants the import to fail, and then to succeed with the right devices.
	refused := func(t *testing.T, wrong, right []string, words ...string) {
		p := poolDirectory(t)
		p.launch(append([]string{"pool", "import"}, wrong...)...).fails(words...)
		p.run(append([]string{"pool", "import"}, right...)...)
		p.serve()
		p.wantContent("base", exports["base"])
	}

	t.Run("renamed and reordered", func(t *testing.T) {
		a, b, c := copies(t)
		importPool(t, c, a, b).wantContents(exports)
	})
	t.Run("first 64 KiB zeroed", func(t *testing.T) {
		a, b, c := copies(t)
		overwrite(t, a, 0, make([]byte, 64*kib))
		importPool(t, a, b, c).wantContents(exports)
	})
	t.Run("missing", func(t *testing.T) {
		a, b, c := copies(t)
		refused(t, []string{a, c}, []string{a, b, c}, "dev2", "missing")
	})
	t.Run("truncated", func(t *testing.T) {
		a, b, c := copies(t)
		short := copySparse(t, b, b+".short")
		must(t, os.Truncate(short, 40*mib))
		refused(t, []string{a, short, c}, []string{a, b, c}, "dev2", "truncated")
	})
	t.Run("stale", func(t *testing.T) {
		a, b, c := copies(t)
		refused(t, []string{a, stale, c}, []string{a, b, c}, "dev2", "stale")
	})
	t.Run("twice", func(t *testing.T) {
		a, b, c := copies(t)
		twin := copySparse(t, b, b+".twin")
		refused(t, []string{a, b, twin, c}, []string{a, b, c}, "dev2", twin)
	})
}
