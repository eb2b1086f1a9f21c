package integration

import (
	"regexp"
	"strings"
	"testing"
)

// versionAfter runs shell commands on a git repository, and returns the version that a build would then get.
func versionAfter(t *testing.T, tree, change string) string {
	t.Helper()
	script := `set -e; cd "$1"; git() { command git -c user.name=test -c user.email=test@example.com "$@"; }
		commit() { git commit -qam "${1:-test}" --allow-empty; }; ` + change + `; "$2"`
	return strings.TrimSpace(run(t, "bash", "-c", script, "change", tree, absolute(t, "../packaging/version")))
}

func TestVersionsSortInTheOrderOfHistory(t *testing.T) {
	t.Parallel()
	tree := scratch(t)
	last := "0.0.0+gffffffff" // the latest that an earlier Makefile gave
	for _, change := range []string{
		"git init -q && echo >file && git add file && commit",
		"commit", "commit", "commit", "commit",
		"GIT_COMMITTER_DATE=2001-01-01T00:00:00Z commit",
		"echo >>file",
		"commit && git tag v1.0.0-rc1",
		"commit",
		"git tag v1.0.0",
		"commit", "commit",
	} {
		version := versionAfter(t, tree, change)
		if launch(t, "dpkg", "--compare-versions", version, "gt", last).wait() != 0 {
			t.Errorf("after %q the version is %s, which does not follow %s", change, version, last)
		}
		last = version
	}
}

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
		version := versionAfter(t, tree, step.change)
		if !regexp.MustCompile("^" + step.want + "$").MatchString(version) {
			t.Errorf("after %q the version is %s, want %s", step.change, version, step.want)
		}
	}
}
