package main

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "write docs/commands.md anew")

func TestEveryCommandHasHelpWithExamplesThatParse(t *testing.T) {
	r := newRig(t)
	call := regexp.MustCompile(`dedupvol ([^|>)']*)('[^']*')?`)
	for _, c := range commands().all() {
		help := r.ok(append(strings.Fields(c.path())[1:], "--help")...)
		r.contains(help, c.summary, "Examples:\n  "+c.examples[0])
		for _, example := range c.examples {
			match := call.FindStringSubmatch(example)
			words := strings.Fields(match[1])
			if match[2] != "" {
				words = append(words, match[2])
			}
			if line, err := commands().parse(words); err != nil || !strings.HasPrefix(line.command.path(), c.path()) {
				t.Errorf("the example %q of %s runs %s: %v", example, c.path(), line.command.path(), err)
			}
		}
	}
}

func TestVersion(t *testing.T) {
	defer func(old string) { version = old }(version)
	version = "1.2.3"
	if got := newRig(t).ok("--version"); got != "dedupvol 1.2.3\n" {
		t.Errorf("got %q", got)
	}
}

func TestManPages(t *testing.T) {
	r := newRig(t)
	r.ok("man", r.path("man8"))
	r.contains(string(r.read(r.path("man8/dedupvol.8"))), `.TH "DEDUPVOL" 8`, ".SH COMMANDS", "dedupvol-snapshot")
	r.contains(string(r.read(r.path("man8/dedupvol-snapshot.8"))), ".SS dedupvol snapshot prune", "--keep-daily N")
}

func TestCompletion(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "vm", "--size", "1G")
	r.ok("snapshot", "create", "vm@10:30")
	if got := r.ok(completeArgument, "volume", "delete", ""); got != "" {
		t.Errorf("without a server, the pool was opened to complete %q", got)
	}
	r.serve()
	for typed, want := range map[string]string{
		"s": "serve status snapshot scrub", "volume re": "rename resize", "volume create x --s": "--size",
		"volume delete ": "vm", "snapshot delete ": "vm@10:30", "attach v": "vm vm@10:30",
		"migrate --from dev1 ": "dev1 dev2", "volume import vm ": "", "pool create --compression z": "zstd",
	} {
		got := strings.Fields(r.ok(append([]string{completeArgument}, strings.Split(typed, " ")...)...))
		if strings.Join(got, " ") != want {
			t.Errorf("%q completes to %q; want %q", typed, got, want)
		}
	}
	script := r.ok("completion", "bash") + fmt.Sprintf(`export %s=1 DEDUPVOL_POOL=$1
		COMP_LINE='dedupvol snapshot delete vm@10:3'; COMP_POINT=${#COMP_LINE}
		_dedupvol "$0" 3; echo "${COMPREPLY[@]}"`, asProgram)
	if got := r.tool("bash", "-c", script, os.Args[0], r.dir); got != "30\n" {
		t.Errorf("bash completes the piece after the colon to %q", got)
	}
}

func reference() string {
	table := func(entries []entry) string {
		text := "| Flag | Meaning |\n| --- | --- |\n"
		for _, e := range entries {
			text += fmt.Sprintf("| `%s` | %s |\n", e.term, e.text)
		}
		return text + "\n"
	}
	root := commands()
	text := "# Commands\n\n<!-- Made from the program's help by: go test ./cmd/dedupvol -run TestReferenceIsCurrent -update -->\n\n" +
		root.about + "\n\n| Command | Purpose |\n| --- | --- |\n"
	for _, c := range root.children {
		text += fmt.Sprintf("| [`%s`](#%[1]s) | %s |\n", c.name, c.summary)
	}
	text += "\nEvery command takes these flags, and `dedupvol --version` prints the version.\n\n" + table(flagEntries(globalFlags()))
	for _, c := range root.all()[1:] {
		words := strings.Fields(c.path())
		text += strings.Repeat("#", len(words)) + " " + strings.Join(words[1:], " ") + "\n\n"
		if c.run != nil {
			text += c.markdown(table)
		}
	}
	return strings.TrimSuffix(text, "\n")
}

func TestReferenceIsCurrent(t *testing.T) {
	const path = "../../docs/commands.md"
	if *update {
		must(t, os.WriteFile(path, []byte(reference()), 0o644))
	}
	if text, err := os.ReadFile(path); err != nil || string(text) != reference() {
		t.Errorf("docs/commands.md is out of date (%v): run go test ./cmd/dedupvol -run TestReferenceIsCurrent -update", err)
	}
}
