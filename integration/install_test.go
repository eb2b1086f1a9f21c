package integration

import (
	"debug/elf"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

// freshTree copies the source, without build products or history.
func freshTree(t *testing.T) string {
	t.Helper()
	tree := scratch(t)
	run(t, "bash", "-c", `set -o pipefail; tar -C "$1" --exclude=./.git --exclude=./bin --exclude=./dist -c . | tar -C "$2" -x`,
		"copy", absolute(t, ".."), tree)
	return tree
}

// wantInstalled tries out an installation whose source tree is gone.
func wantInstalled(t *testing.T, prefix, version string) {
	t.Helper()
	program := filepath.Join(prefix, "bin/dedupvol")
	wantWords(t, run(t, program, "--version"), version)
	executable, err := elf.Open(program)
	must(t, err)
	defer executable.Close()
	if executable.Section(".interp") != nil {
		t.Errorf("%s is not static", program)
	}
	wantWords(t, run(t, "man", "--manpath", prefix+"/share/man", "dedupvol"), "snapshot")
	wantWords(t, run(t, "bash", "-c", `. "$1" && complete -p dedupvol`, "complete", prefix+"/share/bash-completion/completions/dedupvol"), "dedupvol")

	p := poolDirectory(t)
	data := randomBytes(1, 4*mib)
	writeFile(t, p.path("in"), data)
	start(t, p.command(program, "serve", "--run", `nbdcopy --flush in "$uri"`)).exits(0)
	start(t, p.command(program, "serve", "--run", `qemu-img dd -f raw bs=1M count=4 if="$uri" of=out`)).exits(0)
	wantBytes(t, "the default volume", readFile(t, p.path("out")), data)
	start(t, p.command(program, "check")).exits(0)
}

func TestInstall(t *testing.T) {
	t.Parallel()
	tree, prefix := freshTree(t), scratch(t)
	script := "export VERSION=1.2.3 PREFIX=" + prefix + "\n" + readManual(t, "quickstart.md")[0].script()
	install := poolDirectory(t).command("bash", "-c", script)
	install.Dir = tree
	start(t, install).exits(0)
	must(t, os.RemoveAll(tree))
	wantInstalled(t, prefix, "1.2.3")

	// systemd-analyze only warns of a key that it does not know, so it must also be silent.
	units, err := filepath.Glob(prefix + "/lib/systemd/system/*")
	must(t, err)
	verify := launch(t, "env", append([]string{"MANPATH=" + prefix + "/share/man", "systemd-analyze", "verify"}, units...)...)
	if verify.wait() != 0 || verify.printed() != "" {
		t.Errorf("systemd-analyze verify:\n%s", verify.printed())
	}

	run(t, "make", "-C", absolute(t, ".."), "uninstall", "PREFIX="+prefix)
	must(t, filepath.WalkDir(prefix, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			t.Errorf("make uninstall left %s", path)
		}
		return err
	}))
}

func TestPackages(t *testing.T) {
	t.Parallel()
	tree, dist, root, local := freshTree(t), scratch(t), scratch(t), scratch(t)
	run(t, "make", "-C", tree, "dist", "VERSION=1.2.3", "ARCHES="+runtime.GOARCH, "DISTDIR="+dist)
	must(t, os.RemoveAll(tree))

	deb := fmt.Sprintf("%s/dedupvol_1.2.3_%s.deb", dist, runtime.GOARCH)
	wantWords(t, run(t, "dpkg", "--field", deb), "Package: dedupvol", "Version: 1.2.3", "Architecture: "+runtime.GOARCH)
	run(t, "dpkg", "-x", deb, root)
	wantInstalled(t, root+"/usr", "1.2.3")
	wantWords(t, string(readFile(t, root+"/lib/systemd/system/dedupvol.service")), `ExecStart="/usr/bin/dedupvol" serve`)

	run(t, "tar", "-C", local, "--strip-components=1", "-xf", fmt.Sprintf("%s/dedupvol-1.2.3-linux-%s.tar.gz", dist, runtime.GOARCH))
	wantInstalled(t, local, "1.2.3")
}
