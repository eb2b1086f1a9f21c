package attach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/nbdclient"
)

// machine is a kernel and a server in one, with sysfs and /dev in a scratch
// directory. Its keepers are goroutines.
type machine struct {
	*testing.T
	Host
	root string

	mu          sync.Mutex
	volumes     map[string]*State // by id
	away        bool
	continuity  string
	connected   map[string]bool // by token
	dropSockets int             // how many new sockets the kernel is yet to drop in silence
	connects    int
	presented   []string // the tokens of all connections
}

func newMachine(t *testing.T) *machine {
	root := t.TempDir()
	m := &machine{T: t, root: root, volumes: map[string]*State{}, connected: map[string]bool{}, continuity: "first"}
	var keepers sync.WaitGroup
	t.Cleanup(keepers.Wait)
	m.Host = Host{SysBlock: root + "/sys", Dev: root + "/dev", Run: root + "/run", Path: root, mountTable: root + "/mountinfo", driver: m,
		startKeeper: func(_ context.Context, h Host, r record) error {
			keepers.Go(func() {
				if err := h.Keep(t.Context(), r.name(), r.Token, func(string) Server { return m }, slog.New(slog.DiscardHandler)); err != nil {
					t.Errorf("the keeper of %s: %v", r.Device, err)
				}
			})
			return nil
		}}
	return m
}

func (m *machine) write(name, text string) {
	path := filepath.Join(m.root, name)
	// As in sysfs, a reader never sees half a value.
	err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path+".new", []byte(text), 0o700), os.Rename(path+".new", path))
	if err != nil {
		m.Error(err)
	}
}

// change alters the server's state.
func (m *machine) change(alter func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	alter()
}

func (m *machine) create(id, name string) {
	m.change(func() { m.volumes[id] = &State{Name: name, SizeBytes: 8192} })
}

// restart ends every connection, and alters the state while the server is away.
func (m *machine) restart(alter func()) {
	m.change(func() {
		clear(m.connected)
		alter()
	})
}

func (m *machine) names() map[string]string {
	names := map[string]string{}
	m.change(func() {
		for id, v := range m.volumes {
			names[id] = v.Name
		}
	})
	return names
}

func (m *machine) attach(id string) Attachment {
	m.Helper()
	a, err := m.Attach(m.Context(), Request{Pool: "/pool", ID: id, BlockBytes: 4096, MaxPause: time.Minute}, m)
	if err != nil {
		m.Fatal(err)
	}
	return a
}

func (m *machine) detach(target string) (Attachment, error) {
	a, err := m.Find("/pool", target, m.names)
	if err != nil {
		return a, err
	}
	return m.Detach(m.Context(), a, m)
}

func (m *machine) eventually(what string, holds func() bool) {
	m.Helper()
	if settle(m.Context(), time.Minute, holds) != nil {
		m.Fatalf("waited in vain until %s", what)
	}
}

func (m *machine) isConnected() (all bool) {
	m.change(func() { all = len(m.connected) == len(m.records()) })
	return all
}

func (m *machine) Watch(_ context.Context, t Ticket, known State) (State, error) {
	if known != (State{}) {
		time.Sleep(5 * time.Millisecond)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.away:
		return State{}, errors.New("not served")
	case m.volumes[t.ID] == nil:
		return State{}, fault.ErrNotFound
	}
	state := *m.volumes[t.ID]
	state.Continuity, state.Connected = m.continuity, m.connected[publicPart(t.Token)]
	return state, nil
}

func (m *machine) Connect(ctx context.Context, t Ticket, _ string) (nbdclient.Negotiated, error) {
	state, err := m.Watch(ctx, t, State{})
	if err != nil {
		return nbdclient.Negotiated{}, err
	}
	m.change(func() {
		delete(m.connected, publicPart(t.Token))
		m.presented = append(m.presented, t.Token)
	})
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	return nbdclient.Negotiated{Socket: os.NewFile(uintptr(fd), "socket"), SizeBytes: state.SizeBytes}, err
}

// isOpen reports whether this process has a device open.
func (m *machine) isOpen(name string) bool {
	files, _ := filepath.Glob("/proc/self/fd/*")
	return slices.ContainsFunc(files, func(file string) bool { return hostpath.SameFile(file, filepath.Join(m.Dev, name)) })
}

func (m *machine) connect(c nbdclient.Negotiated, _ int64, _ time.Duration, backend string) (index uint32, _ error) {
	for m.connector(fmt.Sprint("nbd", index)) != "" || m.isOpen(fmt.Sprint("nbd", index)) {
		index++
	}
	m.change(func() {
		m.connects++
		m.write(fmt.Sprintf("sys/nbd%d/pid", index), fmt.Sprint(m.connects))
	})
	m.write(fmt.Sprintf("sys/nbd%d/backend", index), backend)
	m.write(fmt.Sprintf("dev/nbd%d", index), "")
	return index, errors.Join(m.resize(index, backend, c.SizeBytes, 0), m.reconnect(index, backend, c.Socket))
}

func (m *machine) reconnect(index uint32, backend string, _ *os.File) error {
	if m.attribute(fmt.Sprint("nbd", index), "backend") != backend {
		return unix.EINVAL
	}
	m.change(func() {
		if m.dropSockets--; m.dropSockets < 0 {
			m.connected[strings.TrimPrefix(backend, backendPrefix)] = true
		}
	})
	return nil
}

func (m *machine) resize(index uint32, _ string, sizeBytes int64, _ time.Duration) error {
	m.write(fmt.Sprintf("sys/nbd%d/size", index), fmt.Sprint(sizeBytes/sectorBytes))
	return nil
}

func (m *machine) disconnect(index uint32) error {
	name := fmt.Sprint("nbd", index)
	m.change(func() { delete(m.connected, strings.TrimPrefix(m.attribute(name, "backend"), backendPrefix)) })
	os.Remove(filepath.Join(m.SysBlock, name, "backend"))
	return os.Remove(filepath.Join(m.SysBlock, name, "pid"))
}

func wantError(t *testing.T, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got %v; want %q", err, phrase)
		}
	}
}
