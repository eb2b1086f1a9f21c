package integration

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

// A pool is a pool directory and its server, if one runs.
type pool struct {
	t       *testing.T
	root    string // holds the pool directory, the devices and the test's other files
	devices []string
	server  *process
	// retired says that the test has checked the pool and then taken its devices away.
	retired bool
}

// poolDirectory returns a pool that is yet to be created or imported.
func poolDirectory(t *testing.T) *pool {
	t.Helper()
	return &pool{t: t, root: scratch(t)}
}

// newPool creates a pool on sparse files, serves it, and checks it when the test ends.
func newPool(t *testing.T, devices int, deviceBytes int64, flags ...string) *pool {
	t.Helper()
	p := poolDirectory(t)
	for i := range devices {
		p.devices = append(p.devices, p.path(fmt.Sprintf("disk%d.img", i+1)))
	}
	p.run(append(append([]string{"pool", "create", "--size", fmt.Sprint(deviceBytes)}, flags...), p.devices...)...)
	p.serve()
	return p
}

// importPool makes a new pool directory from devices, and serves it.
func importPool(t *testing.T, devices ...string) *pool {
	t.Helper()
	p := poolDirectory(t)
	p.devices = devices
	p.run(append([]string{"pool", "import"}, devices...)...)
	p.serve()
	return p
}

func (p *pool) path(name string) string { return filepath.Join(p.root, name) }
func (p *pool) dir() string             { return p.path("pool") }
func (p *pool) socket() string          { return filepath.Join(p.dir(), "nbd.sock") }

func (p *pool) uri(export string) string { return unixURI(p.socket(), export) }

func unixURI(socket, export string) string { return "nbd+unix:///" + export + "?socket=" + socket }

// command prepares a program for which this pool is the default.
func (p *pool) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir = p.root
	cmd.Env = append(os.Environ(), "DEDUPVOL_POOL="+p.dir())
	return cmd
}

func (p *pool) launch(args ...string) *process {
	p.t.Helper()
	return start(p.t, p.command(binary(), args...))
}

func (p *pool) run(args ...string) string {
	p.t.Helper()
	return p.launch(args...).exits(0)
}

// serve starts the server and waits for its readiness notification, as systemd would.
// Nothing here retries a connection, so every test relies on that notification being true.
func (p *pool) serve(flags ...string) {
	p.t.Helper()
	address := &net.UnixAddr{Net: "unixgram", Name: p.path("notify")}
	notices, err := net.ListenUnixgram(address.Net, address)
	must(p.t, err)
	defer os.Remove(address.Name)
	defer notices.Close()
	var ready atomic.Bool
	go func() {
		notice := make([]byte, 4096)
		for !ready.Load() {
			n, err := notices.Read(notice)
			if err != nil {
				return
			}
			ready.Store(strings.Contains(string(notice[:n]), "READY=1"))
		}
	}()

	cmd := p.command(binary(), append([]string{"serve"}, flags...)...)
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+address.Name)
	server := start(p.t, cmd)
	server.await("READY=1", ready.Load)
	p.server = server
	p.t.Cleanup(func() {
		if p.server != server {
			return // a later server's cleanup has the last word
		}
		if p.t.Failed() {
			p.t.Logf("the server's log:\n%s", server.printed())
		} else if !p.retired {
			p.retire()
		}
	})
}

// stop ends the server with SIGTERM, which it must take well.
func (p *pool) stop() {
	p.t.Helper()
	p.server.signal(syscall.SIGTERM)
	p.server.exits(0)
}

func (p *pool) restart(flags ...string) {
	p.t.Helper()
	p.stop()
	p.serve(flags...)
}

func (p *pool) crashAndRestart() {
	p.t.Helper()
	p.server.kill()
	p.serve()
}

// retire stops the server and checks what it left on the devices.
func (p *pool) retire() {
	p.t.Helper()
	p.stop()
	p.run("check")
	p.retired = true
}

func (p *pool) createVolume(name string, size int64) {
	p.t.Helper()
	p.run("volume", "create", name, "--size", fmt.Sprint(size))
}

// load makes a volume that holds data, through nbdcopy.
func (p *pool) load(name string, data []byte) {
	p.t.Helper()
	p.createVolume(name, int64(len(data)))
	run(p.t, "nbdcopy", "--flush", writeFile(p.t, p.path(name+".source"), data), p.uri(name))
}

func (p *pool) wantContent(export string, want []byte) {
	p.t.Helper()
	wantBytes(p.t, p.uri(export), p.content(export), want)
}

func (p *pool) content(export string) []byte {
	p.t.Helper()
	return []byte(run(p.t, "nbdcopy", p.uri(export), "-"))
}

func (p *pool) wantContents(exports map[string][]byte) {
	p.t.Helper()
	for export, want := range exports {
		p.wantContent(export, want)
	}
}

// history fills a volume, then gives it diverged snapshots and a clone. It returns each export's content.
func (p *pool) history(size int64) map[string][]byte {
	p.t.Helper()
	data := randomBytes(1, size)
	p.load("base", data)
	c := p.dial("base")
	exports := map[string][]byte{}
	for i := range byte(3) {
		name := fmt.Sprint("base@", i)
		p.run("snapshot", "create", name)
		exports[name] = slices.Clone(data)
		offset, change := int64(i)*mib+100, randomBytes(10+i, mib/2)
		must(p.t, c.write(offset, change))
		copy(data[offset:], change)
	}
	must(p.t, c.flush())
	must(p.t, c.disconnect())
	p.run("snapshot", "clone", "base@1", "clone")
	exports["base"], exports["clone"] = data, exports["base@1"]
	return exports
}

func (p *pool) awaitLog(words string) {
	p.t.Helper()
	p.server.await(words, func() bool { return strings.Contains(p.server.printed(), words) })
}
