package integration

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func manualPages(t *testing.T) []string {
	t.Helper()
	pages, err := filepath.Glob("../docs/*.md")
	must(t, err)
	return append(pages, readmePage)
}

func TestManualLinks(t *testing.T) {
	t.Parallel()
	link, heading, punctuation := regexp.MustCompile(`\]\(([^):#]*)(#[^)]*)?\)`), regexp.MustCompile(`(?m)^#+ (.*)`), regexp.MustCompile(`[^\w -]`)
	readme := string(readFile(t, readmePage))
	for _, page := range manualPages(t) {
		if page != readmePage && !strings.Contains(readme, "(docs/"+filepath.Base(page)+")") {
			t.Errorf("the README does not list %s", page)
		}
		for _, match := range link.FindAllStringSubmatch(string(readFile(t, page)), -1) {
			target := page
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			anchors := []string{""}
			for _, title := range heading.FindAllStringSubmatch(string(readFile(t, target)), -1) {
				anchors = append(anchors, "#"+strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-"))
			}
			if !slices.Contains(anchors, match[2]) {
				t.Errorf("%s links to %s%s, which is no heading", page, target, match[2])
			}
		}
	}
}

func TestReadmeListsTheDependencies(t *testing.T) {
	t.Parallel()
	// These are the modules of the packages that ours import, in their tests too.
	imported := run(t, "bash", "-c", `set -o pipefail; cd "$1"; go list -f '{{join .Imports "\n"}} {{join .TestImports "\n"}} {{join .XTestImports "\n"}}' ./... |
		xargs go list -f '{{with .Module}}{{if not .Main}}{{.Path}}{{end}}{{end}}'`, "list", absolute(t, ".."))
	want := strings.Fields(strings.ReplaceAll(imported, "github.com/", ""))
	slices.Sort(want)

	_, table, _ := strings.Cut(string(readFile(t, readmePage)), "\n## Dependencies\n")
	var got []string
	for _, cell := range regexp.MustCompile("(?m)^\\| `(.*?)` \\|").FindAllStringSubmatch(table, -1) {
		got = append(got, strings.Split(cell[1], "`, `")...)
	}
	slices.Sort(got)
	if want = slices.Compact(want); !slices.Equal(got, want) {
		t.Errorf("the README lists\n%q, but the code imports\n%q", got, want)
	}
}

func TestImportingNBDServer(t *testing.T) {
	t.Parallel()
	module := scratch(t)
	example := strings.Replace(string(readFile(t, "../nbdserver/example_test.go")), "package nbdserver_test", "package main", 1)
	writeFile(t, module+"/main.go", []byte(example+"\nfunc main() { Example() }\n"))
	script := `cd "$1"; CHECKOUT=$2; go mod init example.com/disk; ` + readManual(t, "nbdserver.md")[0].script() + "go run ."
	wantWords(t, run(t, "bash", "-ec", script, "import", module, absolute(t, "..")), "1048576")
}
