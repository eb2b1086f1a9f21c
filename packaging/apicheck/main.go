// Apicheck fails if a program written against a release would no longer compile.
//
//	apicheck REPOSITORY COMMIT...
//
// It compares the exported API of the working tree with that of each commit, by the
// rules of golang.org/x/exp/cmd/apidiff, whose library it calls. It is a module of
// its own, so that the product does not depend on what it imports.
package main

import (
	"errors"
	"fmt"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

func main() {
	if len(os.Args) < 3 {
		fmt.Fprintln(os.Stderr, "usage: apicheck REPOSITORY COMMIT...")
		os.Exit(2)
	}
	if err := check(os.Args[1], os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// check returns an error that lists what the working tree breaks of each release.
func check(repository string, releases []string) (failures error) {
	current, err := load(repository)
	if err != nil {
		return err
	}
	for _, commit := range releases {
		released, err := loadCommit(repository, commit)
		if err != nil {
			return fmt.Errorf("reading release %s: %w", commit, err)
		}
		if broken := breaks(released, current); len(broken) > 0 {
			failures = errors.Join(failures, fmt.Errorf("programs written against %s would break:\n\t%s", commit, strings.Join(broken, "\n\t")))
		}
	}
	return failures
}

// breaks lists the incompatible changes to names that another module could use.
func breaks(released, current []*types.Package) (broken []string) {
	exempt := exemptNames(released)
	for _, old := range released {
		now := types.NewPackage(old.Path(), old.Name()) // a package that is gone has lost every name
		if i := slices.IndexFunc(current, func(p *types.Package) bool { return p.Path() == old.Path() }); i >= 0 {
			now = current[i]
		}
		for _, change := range apidiff.Changes(old, now).Changes {
			if !change.Compatible && !exempt.covers(old, change.Message) && !onlyMoved(old, now, change.Message) {
				broken = append(broken, old.Path()+": "+change.Message)
			}
		}
	}
	slices.Sort(broken)
	return broken
}

var (
	typeChange      = regexp.MustCompile(`^(.*): changed from (.*) to (.*)$`)
	internalFolders = regexp.MustCompile(`/internal/(\w+/)*`)
)

// onlyMoved reports whether a message says no more than that an internal package, for one
// of whose types there is an exported alias, is in another folder. No program can tell.
func onlyMoved(old, now *types.Package, message string) bool {
	same := func(a, b string) bool {
		return internalFolders.ReplaceAllString(a, "/") == internalFolders.ReplaceAllString(b, "/")
	}
	parts := typeChange.FindStringSubmatch(message)
	if parts == nil || parts[2] == parts[3] || !same(parts[2], parts[3]) {
		return false
	}
	before, after := old.Scope().Lookup(parts[1]), now.Scope().Lookup(parts[1]) // nil for a member
	return before == nil || after != nil && same(before.Type().Underlying().String(), after.Type().Underlying().String())
}

func loadCommit(repository, commit string) ([]*types.Package, error) {
	dir, err := os.MkdirTemp("", "apicheck")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	archive := filepath.Join(dir, "release.tar")
	for _, command := range [][]string{{"git", "-C", repository, "archive", "-o", archive, commit}, {"tar", "-C", dir, "-xf", archive}} {
		if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			return nil, fmt.Errorf("%s: %w: %s", command[0], err, output)
		}
	}
	return load(dir)
}

// load returns the packages in dir that another module can import. It compiles only
// those and what they need.
func load(dir string) (loaded []*types.Package, err error) {
	all, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName}, "./...")
	if err != nil {
		return nil, err
	}
	var paths []string
	for _, p := range all {
		if p.Name != "main" && !isInternal(p.PkgPath) {
			paths = append(paths, p.PkgPath)
		}
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s has no package to import", dir)
	}
	public, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedTypes | packages.NeedImports}, paths...)
	for _, p := range public {
		for _, failure := range p.Errors {
			err = errors.Join(err, failure)
		}
		loaded = append(loaded, p.Types)
	}
	return loaded, err
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }
