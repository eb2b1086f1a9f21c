package integration

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	readmePage = "../README.md"
	// serveBlock is what the reader runs in another terminal.
	serveBlock = "sudo dedupvol serve\n"
)

// A section is a second-level heading of the manual, and the sh blocks under it.
type section struct {
	title  string
	blocks []string
}

// readManual returns those sections of a page under docs that have commands.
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

// firstSteps is the README's commands and then the quick start's. It leaves out the
// installation, which TestInstall runs, and the command that runs these tests.
func firstSteps(t *testing.T) section {
	t.Helper()
	readme, quick := readManual(t, readmePage), readManual(t, "quickstart.md")
	if len(readme) != 3 || readme[2].title != "Test" || !slices.Equal(readme[0].blocks, quick[0].blocks) {
		t.Fatalf("want the README to install as the quick start does, then use, then test; got %q", readme)
	}
	steps := readme[1]
	for _, s := range quick[1:] {
		steps.blocks = append(steps.blocks, s.blocks...)
	}
	return steps
}

// quickStart is the first steps for the guest. The server goes to the background, and is
// started only once, as the text says.
func quickStart(t *testing.T) string {
	t.Helper()
	return strings.ReplaceAll(strings.Replace(firstSteps(t).script(), serveBlock, "serve\n", 1), serveBlock, "")
}

// needsGuest reports whether a block of the first steps uses the kernel's driver or a mount.
func needsGuest(block string) bool {
	return strings.Contains(block, "tach ") || strings.Contains(block, "/mnt")
}

// A reader follows the manual on one pool, in one shell.
type reader struct {
	*pool
	data        []byte // what the volume db holds
	environment []string
}

func (r *reader) follow(s section) string {
	r.t.Helper()
	r.t.Log(s.title)
	shell := r.command("bash", "-xc", s.script())
	shell.Env = append(shell.Env, r.environment...)
	return start(r.t, shell).exits(0)
}

// scenes has a function for each recipe. It brings about what the recipe's text assumes,
// calls follow, which returns what the commands print, and tests what the text promises.
func (r *reader) scenes(backup *pool, remote store) map[string]func(follow func() string) {
	t := r.t
	return map[string]func(func() string){
		"Fill a volume": func(follow func() string) {
			follow()
			r.data = r.content("db")
			r.wantUniqueBytes(8 * mib)
		},
		"Clone virtual machines": func(follow func() string) {
			image := randomBytes(1, 4*mib)
			run(t, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", writeFile(t, r.path("debian.raw"), image), r.path("debian.qcow2"))
			follow()
			r.wantContent("web1", image)
			r.wantUniqueBytes(12 * mib)
		},
		"Back up and restore": func(follow func() string) {
			backup.createVolume("db", int64(len(r.data)))
			follow()
			backup.wantContent("db", r.data)
			r.wantContent("restored", r.data)
		},
		"A full pool": func(follow func() string) {
			r.createVolume("hog", gib)
			c := r.dial("hog")
			written, _ := c.fill(0, 2)
			follow()
			must(t, c.writeFUA(written, randomBytes(3, 8*mib)))
			must(t, c.trim(0, gib))
			r.devices = append(r.devices, r.path("dev3.img"))
		},
		"Damage": func(follow func() string) {
			r.run("gc") // so that no dead copy of the block is left to be found
			r.stop()
			r.corrupt(r.data[badOffset:][:blockBytes])
			r.serve()
			wantWords(t, follow(), "db@tuesday", "exit status 3")
			wantWords(t, r.run("status"), "checksum error", "dedupvol device clear")
			for _, device := range r.status().Devices {
				r.run("device", "clear", device.Name)
			}
		},
		"A disk has failed, with one copy": func(follow func() string) {
			r.stop()
			putBack := hide(t, r.devices[1])
			wantWords(t, follow(), "db@tuesday", "exit status 3")
			wantSalvaged(t, readFile(t, r.path("salvaged.img")), r.data)
			putBack()
			r.serve()
		},
		"Replace a disk": func(follow func() string) {
			follow()
			must(t, os.Remove(r.devices[0]))
			r.restart()
		},
		"Keep two copies": func(follow func() string) {
			follow()
			r.wantNoWarning()
		},
		"A disk has failed, with two copies": func(follow func() string) {
			r.stop()
			must(t, os.Remove(r.devices[1]))
			r.serve()
			wantWords(t, follow(), "dev2 is missing")
			r.wantNoWarning()
		},
		"Move onto a remote store": func(follow func() string) {
			follow()
			if devices := r.status().Devices; len(devices) != 1 || devices[0].Path != remote.uri() {
				t.Errorf("want the store alone, got %+v", devices)
			}
		},
		"Add hard disks behind the SSDs": func(follow func() string) {
			wantWords(t, follow(), "pinned to fast devices", "on 2 devices", "hdd1")
			r.wantNoWarning()
		},
		"Take the pool to another machine": func(follow func() string) {
			r.stop()
			must(t, os.RemoveAll(r.dir()))
			wantWords(t, follow(), "vm2", "data", "web2", "restored")
			r.serve()
		},
	}
}

// wantSalvaged wants each block to be the true one or zeroes, and some data to be there.
func wantSalvaged(t *testing.T, got, want []byte) {
	t.Helper()
	expected, zeroes, saved := slices.Clone(want), make([]byte, blockBytes), false
	for at := int64(0); at < int64(min(len(got), len(want))); at += blockBytes {
		if slices.Equal(got[at:][:blockBytes], zeroes) {
			copy(expected[at:], zeroes)
		} else {
			saved = true
		}
	}
	wantBytes(t, "the salvaged image", got, expected)
	if !saved {
		t.Error("the salvaged image has no data")
	}
}

// TestRecipes follows the manual from the README to the last recipe, on one pool that is small
// enough to fill. TestGuestFileSystems runs the first steps with those that need a kernel.
func TestRecipes(t *testing.T) {
	t.Parallel()
	// These start first, so that they end after the pool that uses them.
	backup, remote := newPool(t, 1, 64*mib), qemuNBD(t, sparseFile(t, scratch(t)+"/store.img", 256*mib), "raw")
	r := &reader{pool: newPool(t, 2, 64*mib), environment: []string{"BACKUP=" + backup.uri("db"), "STORE=" + remote.uri()}}

	steps := firstSteps(t)
	steps.blocks = slices.DeleteFunc(steps.blocks, func(block string) bool { return block == serveBlock || needsGuest(block) })
	r.follow(steps)

	recipes, scenes := readManual(t, "recipes.md"), r.scenes(backup, remote)
	if len(recipes) != len(scenes) {
		t.Errorf("%d recipes, but %d scenes", len(recipes), len(scenes))
	}
	for _, recipe := range recipes {
		scene := scenes[recipe.title]
		if scene == nil {
			t.Fatalf("the recipe %q has no scene", recipe.title)
		}
		scene(func() string { return r.follow(recipe) })
		r.wantContent("db", r.data)
	}
}
