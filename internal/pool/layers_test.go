package pool

import (
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// layers lists the folders from the bottom up. A package may import only from
// its own line and those before it.
var layers = [][]string{
	{"internal/fault", "internal/nbd", "internal/revocation", "internal/suggest", "allocator", "internal/store", "snapshot"},
	{"backlog", "dedup"},
	{"internal/engine/access", "internal/engine/audit", "internal/engine/blockmap", "internal/engine/catalog", "internal/engine/heat", "internal/engine/jobs", "internal/engine/members"},
	{"internal/engine/space", "internal/engine/scatter"},
	{"internal/engine/stores", "internal/engine/reading", "internal/engine/merging", "internal/engine/presence"},
	{"internal/engine/core"},
	{"internal/engine/check", "internal/engine/replica", "internal/engine/mover"},
	{"internal/engine/cleaner", "internal/engine/scrub"},
	{"internal/engine/copies", "internal/engine/tiers", "internal/engine/layout"},
	{"migrate"},
	{"internal/pool"},
	{"nbdserver"},
	{"internal/host"},
	{"internal/service"},
	{"internal/cli"},
	{"cmd", "integration"},
}

func layerOf(name string) int {
	return slices.IndexFunc(layers, func(folders []string) bool {
		return slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(name+"/", "dedupvol/"+folder+"/") })
	})
}

func TestImportsPointDownTheLayers(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "dedupvol/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	front := layerOf("dedupvol/internal/pool")
	for line := range strings.Lines(string(out)) {
		paths := strings.Fields(line)
		own := layerOf(paths[0])
		if own < 0 {
			t.Errorf("%s is in no layer", paths[0])
		}
		for _, imported := range paths[1:] {
			inEngine := strings.HasPrefix(imported, "dedupvol/internal/engine/") || imported == "dedupvol/migrate"
			if layerOf(imported) > own {
				t.Errorf("%s imports %s, which lies above it", paths[0], imported)
			} else if own > front && inEngine {
				t.Errorf("%s imports %s, and not through internal/pool", paths[0], imported)
			}
		}
	}
}

func TestTheDesignNamesEachPackageOfEachLayer(t *testing.T) {
	design, err := os.ReadFile("../../docs/design.md")
	if err != nil {
		t.Fatal(err)
	}
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "dedupvol/cmd/dedupvol").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range strings.Fields(string(out)) {
		if strings.HasPrefix(name, "dedupvol/") && !regexp.MustCompile("(?m)^\\|.*[`/]"+path.Base(name)+"`").Match(design) {
			t.Errorf("the table of packages in docs/design.md lacks %s", name)
		}
	}
}
