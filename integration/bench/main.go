// Command bench measures dedupvol beside its peers, and prints Markdown tables.
// The Makefile's bench targets run it from the top of the tree.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30
)

// bench is one run: its settings, and what it must undo.
type bench struct {
	binary, dir, plots, only string
	store, beside            string
	rounds, shrink           int
	limits, encrypt          bool
	undo                     []func()
}

// failure carries an error up to main, past the deferred clean-ups.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func main() {
	log.SetFlags(log.Ltime)
	if len(os.Args) > 3 && os.Args[1] == delayArgument {
		slowLink(must(time.ParseDuration(os.Args[2])), os.Args[3:])
		return
	}
	suites := map[string]func(*bench){
		"peers": (*bench).peers, "backlog": (*bench).backlog, "migrate": (*bench).migrate, "clean": (*bench).clean, "scale": (*bench).scale,
		"read": (*bench).read, "classes": (*bench).classes, "space": (*bench).space, "fleet": (*bench).fleet, "replicate": (*bench).replicate,
	}
	if len(os.Args) < 2 || suites[os.Args[1]] == nil {
		log.Fatal("usage: bench peers|backlog|migrate|clean|scale|read|classes|space|fleet|replicate [flags]")
	}
	var b bench
	flags := flag.NewFlagSet(os.Args[1], flag.ExitOnError)
	flags.StringVar(&b.binary, "binary", "bin/dedupvol", "the dedupvol to measure")
	flags.StringVar(&b.dir, "dir", "/var/tmp", "a directory on the disk to measure on")
	flags.StringVar(&b.plots, "plots", "docs/plots", "where plots go")
	flags.StringVar(&b.only, "only", "", "run only these parts, separated by commas")
	flags.StringVar(&b.store, "store", "", "for read: in place of nbdkit with a delay, the NBD URI of a store to overwrite, or ceph for a throw-away cluster; for classes: a directory in memory that keeps the model disks' images between runs")
	flags.BoolVar(&b.limits, "limits", false, "for peers: in place of the peers, a pool that has an access rule and a quota")
	flags.BoolVar(&b.encrypt, "encrypt", false, "for peers: in place of the peers, an encrypted pool")
	flags.StringVar(&b.beside, "beside", "", "for peers and migrate: in place of the peers, this other build of dedupvol")
	flags.IntVar(&b.rounds, "rounds", 3, "runs to take the median of")
	flags.IntVar(&b.shrink, "shrink", 1, "for replicate and scale: divide the snapshots, and the large volumes or the random writes, by this, for a trial")
	_ = flags.Parse(os.Args[2:]) // exits on an error
	if err := b.run(suites[os.Args[1]]); err != nil {
		log.Fatal(err)
	}
}

func (b *bench) run(suite func(*bench)) (err error) {
	defer func() {
		for _, undo := range slices.Backward(b.undo) {
			undo()
		}
		switch r := recover().(type) {
		case nil:
		case failure:
			err = r.error
		default:
			panic(r)
		}
	}()
	b.binary, b.dir = must(filepath.Abs(b.binary)), must(os.MkdirTemp(b.dir, "dedupvol-bench"))
	b.undo = append(b.undo, func() { _ = os.RemoveAll(b.dir) })
	suite(b)
	return nil
}

func (b *bench) wants(part string) bool {
	return b.only == "" || slices.Contains(strings.Split(b.only, ","), part)
}

// output runs a command and returns what it prints.
func output(name string, args ...string) string {
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		check(fmt.Errorf("%s %s: %w\n%s", name, strings.Join(args, " "), err, stderr.String()))
	}
	return string(out)
}
