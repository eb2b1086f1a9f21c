package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const engine = `package engine
type Core struct{}
func (*Core) Sync() {}
`

// released has one declaration on a line, so that a test can take each away.
const released = `package api
import "example/internal/engine"
var _ engine.Core
func MinWaste(int64) int64 { return 0 }
const Limit = 1
func Attach(map[string][]*engine.Core) {}
type Mover struct{ core *engine.Core }
func NewMover(*engine.Core) *Mover { return nil }
func (*Mover) Move() {}
func Drain(*Mover) {}
type Server struct{ core *engine.Core }
func NewServer() *Server { return nil }
func (*Server) Serve() {}
func (*Server) Core() *engine.Core { return nil }
type Peer struct{ core *engine.Core }
func (Peer) Leave() {}
type Backend interface{ Open(Peer) }
type Alias = engine.Core
type Report struct {
	Bytes int64 "json:\"bytes\""
	Source *engine.Core
}
type Cleaner struct {
	*engine.Core
	Passes int
}
`

func TestOnlyNamesThatNeedAnInternalTypeMayGo(t *testing.T) {
	dir := t.TempDir()
	write := func(path, text string) {
		path = filepath.Join(dir, path)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("go.mod", "module example\ngo 1.26\n")
	write("internal/engine/engine.go", engine)
	write("api/api.go", released)
	write("other/other.go", "package other\nfunc Gone() {}\n")
	commit := exec.Command("sh", "-c", "git init -q && git add . && git -c user.name=test -c user.email=test@example.org commit -qm release")
	commit.Dir = dir
	if output, err := commit.CombinedOutput(); err != nil {
		t.Fatal(err, string(output))
	}
	remove := func(parts ...string) error {
		text := ""
		for line := range strings.Lines(released) {
			for _, part := range parts {
				if strings.Contains(line, part) {
					line = ""
				}
			}
			text += line
		}
		write("api/api.go", text)
		return check(dir, []string{"HEAD"})
	}

	if err := remove("Attach", "Mover", "Core()", "Source", "\t*engine.Core", "Passes"); err != nil {
		t.Errorf("exempt names may not go: %v", err)
	}
	if err := os.RemoveAll(filepath.Join(dir, "other")); err != nil {
		t.Fatal(err)
	}
	promised := []string{"MinWaste", "Limit", "NewServer", "Serve()", "Leave", "Alias", "Bytes"}
	err := remove(promised...)
	for _, name := range append(promised, "Gone") {
		if want := strings.TrimSuffix(name, "()") + ": removed"; err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q is not among: %v", want, err)
		}
	}
	if err := check(dir, []string{"no-such-release"}); err == nil || !strings.Contains(err.Error(), "reading release") {
		t.Errorf("a release that is not in the clone gives %v", err)
	}
}
