package nbdserver

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// patience is how long a test waits for what must happen.
const patience = 20 * time.Second

// memory is the smallest export.
type memory struct {
	mu       sync.RWMutex
	data     []byte
	unsynced atomic.Bool
	// before, if set, may delay or fail an operation.
	before func(command Command, off, length int64) error
}

func newMemory(size int) *memory { return &memory{data: make([]byte, size)} }

func (m *memory) enter(command Command, off, length int64) error {
	if m.before == nil {
		return nil
	}
	return m.before(command, off, length)
}

func (m *memory) get(p []byte, off int64) int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return copy(p, m.data[off:off+int64(len(p))])
}

func (m *memory) put(p []byte, off int64) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unsynced.Store(true)
	return copy(m.data[off:off+int64(len(p))], p)
}

func (m *memory) contents() []byte {
	p := make([]byte, len(m.data))
	m.get(p, 0)
	return p
}

func (m *memory) Size() (int64, error) { return int64(len(m.data)), nil }

func (m *memory) ReadAt(p []byte, off int64) (int, error) {
	if err := m.enter(CommandRead, off, int64(len(p))); err != nil {
		return 0, err
	}
	return m.get(p, off), nil
}

func (m *memory) WriteAt(p []byte, off int64) (int, error) {
	if err := m.enter(CommandWrite, off, int64(len(p))); err != nil {
		return 0, err
	}
	return m.put(p, off), nil
}

func (m *memory) Sync() error {
	if err := m.enter(CommandFlush, 0, 0); err != nil {
		return err
	}
	m.unsynced.Store(false)
	return nil
}

// featured has every optional interface.
type featured struct {
	*memory
	readOnly bool
	mapped   []Extent
	bitmaps  map[string][]Extent
	closes   atomic.Int64
}

func newFeatured(size int) *featured {
	return &featured{memory: newMemory(size), mapped: []Extent{{0, int64(size)}}}
}

func (f *featured) ReadOnly() bool { return f.readOnly }

func (f *featured) Close() error {
	f.closes.Add(1)
	return nil
}

func (f *featured) TryReadAt(p []byte, off int64) bool { return f.before == nil && f.get(p, off) > 0 }

func (f *featured) TryWriteAt(p []byte, off int64) bool { return f.before == nil && f.put(p, off) > 0 }

func (f *featured) Trim(off, length int64) error { return f.enter(CommandTrim, off, length) }

func (f *featured) Cache(off, length int64) error { return f.enter(CommandCache, off, length) }

func (f *featured) WriteZeroes(off, length int64) error {
	if err := f.enter(CommandWriteZeroes, off, length); err != nil {
		return err
	}
	f.put(make([]byte, length), off)
	return nil
}

func (f *featured) Mapped(off, length int64) iter.Seq2[Extent, error] {
	return f.overlapping(f.mapped, off, length)
}

func (f *featured) DirtyBitmaps() []string { return slices.Sorted(maps.Keys(f.bitmaps)) }

func (f *featured) Dirty(bitmap string, off, length int64) iter.Seq2[Extent, error] {
	return f.overlapping(f.bitmaps[bitmap], off, length)
}

func (f *featured) overlapping(extents []Extent, off, length int64) iter.Seq2[Extent, error] {
	return func(yield func(Extent, error) bool) {
		for _, e := range extents {
			if e.Offset+e.Length > off && e.Offset < off+length && !yield(e, f.enter(CommandBlockStatus, e.Offset, e.Length)) {
				return
			}
		}
	}
}

type backend struct {
	exports map[string]Export
	opens   atomic.Int64
}

func (b *backend) List() ([]string, error) { return slices.Sorted(maps.Keys(b.exports)), nil }

func (b *backend) Open(name string) (Export, error) {
	export, ok := b.exports[name]
	if !ok {
		return nil, fmt.Errorf("no export %q", name)
	}
	b.opens.Add(1)
	return export, nil
}

// fixture is a server on a Unix socket, stopped when the test ends.
type fixture struct {
	*Server
	t       testing.TB
	backend *backend
	path    string
}

func serve(t testing.TB, export Export, options Options) *fixture {
	return serveAll(t, map[string]Export{"": export}, options)
}

func serveAll(t testing.TB, exports map[string]Export, options Options) *fixture {
	// A test's own directory can be too long a path for a socket.
	dir, err := os.MkdirTemp("", "nbd")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	f := &fixture{t: t, backend: &backend{exports: exports}, path: filepath.Join(dir, "sock")}
	f.start(options)
	return f
}

func (f *fixture) start(options Options) {
	f.Server = New(f.backend, options)
	f.listen("unix", f.path, nil)
}

func (f *fixture) listen(network, address string, config *tls.Config) net.Addr {
	listener, err := net.Listen(network, address)
	must(f.t, err)
	server, served := f.Server, make(chan error)
	go func() { served <- server.Serve(listener, config) }()
	f.t.Cleanup(func() {
		_ = server.Shutdown(context.Background()) // tests that care have asked already
		must(f.t, <-served)
	})
	return listener.Addr()
}

func (f *fixture) uri() string { return "nbd+unix:///?socket=" + f.path }

func (f *fixture) settle() {
	f.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	must(f.t, f.Settle(ctx))
}

// gate holds one kind of operation until it is opened.
type gate struct {
	waiting atomic.Int64
	opened  chan struct{}
	open    func()
}

func hold(m *memory, held Command) *gate {
	g := &gate{opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	m.before = func(command Command, _, _ int64) error {
		if command == held {
			g.waiting.Add(1)
			<-g.opened
		}
		return nil
	}
	return g
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	if got != want {
		t.Helper()
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func equalBytes(t testing.TB, what string, got, want []byte) {
	if !bytes.Equal(got, want) {
		t.Helper()
		t.Fatalf("%s: %d bytes differ from the %d wanted", what, len(got), len(want))
	}
}

func equalSlices[T comparable](t testing.TB, what string, got, want []T) {
	if !slices.Equal(got, want) {
		t.Helper()
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// noise returns n seeded bytes. The period is prime, so misplaced data shows.
func noise(seed byte, n int) []byte {
	period := make([]byte, min(n, 65521))
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(period) // never fails
	return bytes.Repeat(period, n/65521+1)[:n]
}
