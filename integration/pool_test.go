package integration

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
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
	must(p.t, p.server.cmd.Process.Signal(syscall.SIGTERM))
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
	wantContent(p.t, p.uri(export), want)
}

type status struct {
	CapacityBytes int64          `json:"capacity_bytes"`
	FreeBytes     int64          `json:"free_bytes"`
	LogicalBytes  int64          `json:"logical_bytes"`
	UniqueBytes   int64          `json:"unique_bytes"`
	StoredBytes   int64          `json:"stored_bytes"`
	MetadataBytes int64          `json:"metadata_bytes"`
	Devices       []deviceStatus `json:"devices"`
	Warnings      []string       `json:"warnings"`
	Clients       []clientStatus `json:"clients"`
}

type clientStatus struct {
	Export      string `json:"export"`
	Client      string `json:"client"`
	Connections int    `json:"connections"`
	Writes      bool   `json:"writes"`
}

type deviceStatus struct {
	Name      string `json:"name"`
	Path      string `json:"path"`
	State     string `json:"state"`
	SizeBytes int64  `json:"size_bytes"`
	UsedBytes int64  `json:"used_bytes"`
}

func (p *pool) status() status {
	p.t.Helper()
	return decode[status](p.t, p.run("status", "--json"))
}

// exactStatus runs gc first, after which no figure lags.
func (p *pool) exactStatus() status {
	p.t.Helper()
	p.run("gc")
	return p.status()
}

func (p *pool) wantUniqueBytes(want int64) {
	p.t.Helper()
	if got := p.exactStatus().UniqueBytes; got != want {
		p.t.Errorf("unique_bytes is %d, want %d", got, want)
	}
}

func (p *pool) device(name string) deviceStatus {
	p.t.Helper()
	devices := p.status().Devices
	for _, device := range devices {
		if device.Name == name {
			return device
		}
	}
	p.t.Fatalf("no %s among %+v", name, devices)
	return deviceStatus{}
}

func (p *pool) wantDrained(name string) {
	p.t.Helper()
	if device := p.device(name); device.State != "drained" || device.UsedBytes != 0 {
		p.t.Errorf("want %s drained and empty, got %+v", name, device)
	}
}
