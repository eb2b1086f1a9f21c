package integration

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

// A section is a second-level heading of the manual, and the sh blocks under it.
type section struct {
	title  string
	blocks []string
}

func readManual(t *testing.T, page string) (sections []section) {
	t.Helper()
	block := regexp.MustCompile("(?ms)^```sh\n(.*?)^```$")
	for _, text := range strings.Split(string(readFile(t, "../docs/"+page)), "\n## ")[1:] {
		s := section{}
		s.title, _, _ = strings.Cut(text, "\n")
		for _, match := range block.FindAllStringSubmatch(text, -1) {
			s.blocks = append(s.blocks, match[1])
		}
		if len(s.blocks) > 0 {
			sections = append(sections, s)
		}
	}
	return sections
}

// script runs the section's commands as written, except that sudo gives no privilege.
func (s section) script() string {
	return "set -euo pipefail\nsudo() { \"$@\"; }\n" + strings.Join(s.blocks, "")
}

// quickStart is the quick start for the guest, less the installation, which TestInstall runs.
// The server, which the reader starts in another terminal, goes to the background.
func quickStart(t *testing.T) string {
	t.Helper()
	var script strings.Builder
	for _, s := range readManual(t, "quickstart.md")[1:] {
		script.WriteString(strings.Replace(s.script(), "\nsudo dedupvol serve\n", "\nserve\n", 1))
	}
	return script.String()
}

func TestRecipes(t *testing.T) {
	t.Parallel()
	data := randomBytes(1, 8*mib)
	// Each recipe starts with a served pool of two devices and a volume "db". This gives it
	// whatever else its text assumes, and returns the test of what it promises.
	scenes := map[string]func(*testing.T, *pool) func(){
		"Clone virtual machines": func(t *testing.T, p *pool) func() {
			run(t, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", p.path("db.source"), p.path("debian.qcow2"))
			return func() {
				p.wantContent("web1", data)
				p.wantUniqueBytes(8 * mib)
			}
		},
		"Replace a disk": func(t *testing.T, p *pool) func() {
			return func() {
				must(t, os.Remove(p.devices[0]))
				p.restart()
			}
		},
		"Back up and restore": func(t *testing.T, p *pool) func() {
			backup := &pool{t: t, root: p.path("backup")}
			must(t, os.Mkdir(backup.root, 0o700))
			backup.run("pool", "create", "--size", "64M", "disk.img")
			backup.serve()
			backup.createVolume("db", 8*mib)
			writeFile(t, p.path("environment"), []byte("BACKUP='"+backup.uri("db")+"'\n"))
			return func() {
				backup.wantContent("db", data)
				p.wantContent("restored", data)
			}
		},
		"A full pool": func(t *testing.T, p *pool) func() {
			p.createVolume("hog", gib)
			c := p.dial("hog")
			written, _ := c.fill(0, 2)
			return func() { must(t, c.writeFUA(written, randomBytes(3, 8*mib))) }
		},
		"Damage": func(t *testing.T, p *pool) func() {
			must(t, os.Rename(p.path("db.source"), p.path("db.img")))
			p.stop()
			p.corrupt(data[badOffset:][:blockBytes])
			p.serve()
			return func() { p.run("scrub") }
		},
		"Move onto a remote store": func(t *testing.T, p *pool) func() {
			remote := qemuNBD(t, sparseFile(t, p.path("store.img"), 256*mib), "raw")
			writeFile(t, p.path("environment"), []byte("STORE='"+remote.uri()+"'\n"))
			return func() {
				if devices := p.status().Devices; len(devices) != 1 || devices[0].Path != remote.uri() {
					t.Errorf("want the store alone, got %+v", devices)
				}
			}
		},
	}
	recipes := readManual(t, "recipes.md")
	if len(recipes) != len(scenes) {
		t.Errorf("%d recipes, but %d scenes", len(recipes), len(scenes))
	}
	for _, recipe := range recipes {
		t.Run(recipe.title, func(t *testing.T) {
			scene := scenes[recipe.title]
			if scene == nil {
				t.Fatal("this recipe has no scene")
			}
			p := newPool(t, 2, 64*mib)
			p.load("db", data)
			writeFile(t, p.path("environment"), nil)
			verify := scene(t, p)
			start(t, p.command("bash", "-xc", ". ./environment\n"+recipe.script())).exits(0)
			verify()
			p.wantContent("db", data)
			p.retire() // before the scene's servers end
		})
	}
}
