package integration

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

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

func TestTimersForAllVolumes(t *testing.T) {
	t.Parallel()
	p := poolDirectory(t)
	p.run("pool", "create", "--size", "64M", scratch(t)+"/device")
	for _, name := range []string{"db", "web1", "web2"} {
		p.createVolume(name, mib)
	}
	p.run("snapshot", "create", "--all", "@auto-old")
	p.run("snapshot", "create", "--all", "@mine")
	runUnit(t, p, "dedupvol-snapshot-all.service", "none")
	runUnit(t, p, "dedupvol-prune-all.service", "none", "DEDUPVOL_KEEP=--keep-last 1", "DEDUPVOL_VOLUMES=web*")
	list := p.run("snapshot", "list")
	wantCount(t, list, "@auto-2", 3)
	wantCount(t, list, "@mine", 3)
	wantCount(t, list, "@auto-old", 1)
}
