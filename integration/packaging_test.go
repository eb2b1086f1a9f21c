package integration

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestVersionFollowsTheHighestTag(t *testing.T) {
	t.Parallel()
	tree := scratch(t)
	for _, step := range []struct{ change, want string }{
		{"git init -q && commit && git tag -am test v1.0.0-rc1", `1\.0\.0~rc1`},
		{"git tag v1.0.0", `1\.0\.0`},
		{"commit && git tag v1.9.0 && commit && git tag v1.10.0", `1\.10\.0`},
		{"git switch -qc fix v1.0.0 && commit fix && commit && commit && commit && git tag v1.0.1", `1\.0\.1`},
		{"git switch -q - && git merge -q --no-edit fix", `1\.10\.0\+r.*`},
		{"git tag v2_draft", `1\.10\.0\+r.*`}, // dpkg allows no underscore
	} {
		script := `set -e; cd "$1"; git() { command git -c user.name=test -c user.email=test@example.com "$@"; }
			commit() { git commit -qm "${1:-test}" --allow-empty; }; ` + step.change + `; "$2"`
		version := strings.TrimSpace(run(t, "bash", "-c", script, "change", tree, absolute(t, "../packaging/version")))
		if !regexp.MustCompile("^" + step.want + "$").MatchString(version) {
			t.Errorf("after %q the version is %s, want %s", step.change, version, step.want)
		}
	}
}

// runUnit runs a template's shell command as systemd does for an instance.
func runUnit(t *testing.T, p *pool, template, instance string, environment ...string) {
	t.Helper()
	unit, err := os.ReadFile("../packaging/systemd/" + template)
	must(t, err)
	command := regexp.MustCompile(`(?m)^ExecStart=(.*)$`).FindStringSubmatch(string(unit))[1]
	unescaped := strings.TrimSpace(run(t, "systemd-escape", "--unescape", instance))
	command = strings.NewReplacer("@BINDIR@/dedupvol", binary(), "%i", instance, "%I", unescaped, "%%", "%", "$$", "$").Replace(command)
	run(t, "env", append(environment, "DEDUPVOL_POOL="+p.dir(), "sh", "-c", command)...)
}

func TestTimersTakeEveryVolumeName(t *testing.T) {
	t.Parallel()
	p := poolDirectory(t)
	p.run("pool", "create", "--size", "64M", scratch(t)+"/device")
	// systemctl leaves a hyphen as it is typed, and escapes the other signs by itself.
	for instance, name := range map[string]string{"my-vm": "my-vm", `our\x2dvm`: "our-vm", `c\x2b\x2b`: "c++", `b\xc3\xbcro`: "büro"} {
		p.createVolume(name, mib)
		p.run("snapshot", "create", name+"@auto-old")
		runUnit(t, p, "dedupvol-snapshot@.service", instance)
		runUnit(t, p, "dedupvol-prune@.service", instance, "DEDUPVOL_KEEP=--keep-last 1")
		list := p.run("snapshot", "list", name)
		wantCount(t, list, name+"@auto-", 1)
		wantCount(t, list, "auto-old", 0)
	}
}
