package pool

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	gotoken "go/token"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// faultVariable is the environment variable that names the planted fault to switch on.
const faultVariable = "DEDUPVOL_PLANTED_FAULT"

// A plantedFault replaces text that stands once in a source file, inside a function.
type plantedFault struct{ file, right, wrong string }

// buildWithFaults builds this package's tests once, with all the faults in them, and returns the
// program. The changed source reaches the compiler as an overlay, so the product needs no hooks.
func buildWithFaults(t *testing.T, faults map[string]plantedFault) string {
	t.Helper()
	dir := t.TempDir()
	write := func(name string, content []byte) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	files := map[string]*faultyFile{}
	for number, name := range slices.Sorted(maps.Keys(faults)) { // a fixed order lets the build be cached
		fault := faults[name]
		if files[fault.file] == nil {
			files[fault.file] = readFaultyFile(t, fault.file)
		}
		if err := files[fault.file].plant(name, number, fault); err != nil {
			t.Fatalf("planting %q in %s: %v", name, fault.file, err)
		}
	}
	replacements := map[string]string{}
	for path, file := range files {
		replacements[path] = write(fmt.Sprint(len(replacements), ".go"), file.text())
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": replacements})
	if err != nil {
		t.Fatal(err)
	}
	program := filepath.Join(dir, "faulty.test")
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-o", program, "-vet=off", "-ldflags=-s", "-overlay", write("overlay.json", overlay))
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("building with the faults: %v\n%s", err, out)
	}
	return program
}

// simulateWithFault runs TestSimulation in a program from buildWithFaults, with one fault switched on.
func simulateWithFault(t *testing.T, program, name string, flags ...string) (string, error) {
	cmd := exec.CommandContext(t.Context(), program, append(flags, "-test.run=^TestSimulation$")...)
	cmd.Env = append(os.Environ(), faultVariable+"="+name)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// A faultyFile is a source file, and the text to insert in it by byte offset.
type faultyFile struct {
	source  string
	syntax  *ast.File
	inserts map[int]string
}

func readFaultyFile(t *testing.T, path string) *faultyFile {
	t.Helper()
	source, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	syntax, err := parser.ParseFile(gotoken.NewFileSet(), path, source, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	f := &faultyFile{source: string(source), syntax: syntax}
	f.inserts = map[int]string{f.offset(syntax.Name.End()): `; import plantedOS "os"`}
	return f
}

func (f *faultyFile) offset(pos gotoken.Pos) int { return int(pos - f.syntax.FileStart) }

// plant appends a wrong twin of the function that holds the fault's text, and makes
// the function hand its calls to the twin while the fault is switched on.
func (f *faultyFile) plant(name string, number int, fault plantedFault) error {
	if count := strings.Count(f.source, fault.right); count != 1 {
		return fmt.Errorf("the file has %q %d times, want once", fault.right, count)
	}
	at := strings.Index(f.source, fault.right)
	for _, declaration := range f.syntax.Decls {
		function, ok := declaration.(*ast.FuncDecl)
		if !ok || at < f.offset(function.Name.End()) || at >= f.offset(function.End()) {
			continue
		}
		twin := fmt.Sprint("plantedFault", number)
		f.inserts[f.offset(function.Body.Lbrace)+1] += fmt.Sprintf("if %sIsOn { %s };", twin, handOver(function, twin))
		f.inserts[len(f.source)] += fmt.Sprintf("\nvar %sIsOn = plantedOS.Getenv(%q) == %q\n", twin, faultVariable, name) +
			f.source[f.offset(function.Pos()):f.offset(function.Name.Pos())] + twin +
			strings.Replace(f.source[f.offset(function.Name.End()):f.offset(function.End())], fault.right, fault.wrong, 1) + "\n"
		return nil
	}
	return fmt.Errorf("%q is in no function", fault.right)
}

// handOver returns statements that call the twin with the function's own arguments, which must all have names.
func handOver(function *ast.FuncDecl, twin string) string {
	var arguments []string
	for _, field := range function.Type.Params.List {
		for _, name := range field.Names {
			arguments = append(arguments, name.Name)
		}
		if _, variadic := field.Type.(*ast.Ellipsis); variadic {
			arguments[len(arguments)-1] += "..."
		}
	}
	call := twin + "(" + strings.Join(arguments, ", ") + ")"
	if function.Recv != nil {
		call = function.Recv.List[0].Names[0].Name + "." + call
	}
	if function.Type.Results == nil {
		return call + "; return"
	}
	return "return " + call
}

func (f *faultyFile) text() (text []byte) {
	done := 0
	for _, at := range slices.Sorted(maps.Keys(f.inserts)) {
		text = append(text, f.source[done:at]+f.inserts[at]...)
		done = at
	}
	return append(text, f.source[done:]...)
}
