package integration

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// A host is a pool and a home directory, whose ssh reaches only the test's own server.
type host struct {
	*pool
	port string // of its ssh server, if it has one
}

// emptyHost has no pool yet.
func emptyHost(t *testing.T) *host {
	t.Helper()
	h := &host{pool: poolDirectory(t)}
	must(t, os.Mkdir(h.path("bin"), 0o700))
	must(t, os.Mkdir(h.path(".ssh"), 0o700))
	return h
}

// newHost has a pool, which is checked when the test ends.
func newHost(t *testing.T, served bool) *host {
	t.Helper()
	h := emptyHost(t)
	h.devices = []string{h.path("disk.img")}
	h.run("pool", "create", "--size", "256M", h.devices[0])
	if served {
		h.serve()
	} else {
		t.Cleanup(func() { h.run("check") })
	}
	return h
}

// wrap puts a script in place of a program. It notes its process's id, and runs a command.
func (h *host) wrap(name, command string) {
	script := fmt.Sprintf("#!/bin/sh\necho $$ > %s\nexec %s \"$@\"\n", h.path(name+".pid"), command)
	// A file that this process had open for writing could not be run while one of its forks lasts.
	run(h.t, "install", writeFile(h.t, h.path(name+".script"), []byte(script)), h.path("bin/"+name))
}

// killWrapped kills the latest run of a program that wrap has replaced.
func (h *host) killWrapped(name string) {
	h.t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(string(readFile(h.t, h.path(name+".pid")))))
	must(h.t, err)
	must(h.t, syscall.Kill(pid, syscall.SIGKILL))
}

func (h *host) searchPath() string { return h.path("bin") + ":" + os.Getenv("PATH") }

func (h *host) newKey(name string) (public string) {
	run(h.t, "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", h.path(name))
	return string(readFile(h.t, h.path(name+".pub")))
}

// listen starts OpenSSH's server on loopback. Its sessions have the host's home and pool.
func (h *host) listen() {
	t := h.t
	t.Helper()
	address := loopbackAddress(t)
	_, h.port, _ = net.SplitHostPort(address)
	h.newKey("host_key")
	h.wrap("dedupvol", binary())
	config := fmt.Sprintf("ListenAddress %s\nHostKey %s\nAuthorizedKeysFile %s\nPidFile none\nStrictModes no\nUsePAM no\nPermitUserRC no\n"+
		"AuthenticationMethods publickey\nKexAlgorithms curve25519-sha256\nSetEnv HOME=%s DEDUPVOL_POOL=%s DEDUPVOL_DEVICE_DIR=%s \"PATH=%s\"\n",
		address, h.path("host_key"), h.path(".ssh/authorized_keys"), h.root, h.dir(), os.DevNull, h.searchPath())
	if os.Geteuid() == 0 { // root's sshd wants the empty directory that its service would make
		must(t, os.MkdirAll("/run/sshd", 0o755))
	}
	sshd, err := exec.LookPath("sshd") // it must be started by its absolute path
	must(t, err)
	server := launch(t, sshd, "-D", "-e", "-f", writeFile(t, h.path("sshd_config"), []byte(config)))
	server.await("the ssh server", func() bool { return strings.Contains(server.printed(), "Server listening") })
}

// trust makes h's ssh lead to a server whatever host it is given, and use h's files alone.
// The names that begin with "backup-" need no port.
func (h *host) trust(server *host) {
	ssh, err := exec.LookPath("ssh")
	must(h.t, err)
	known := writeFile(h.t, h.path(".ssh/known_hosts"), append([]byte("server "), readFile(h.t, server.path("host_key.pub"))...))
	config := writeFile(h.t, h.path(".ssh/config"), []byte("Host backup-*\n Port "+server.port+"\n"))
	h.wrap("ssh", fmt.Sprintf("%s -F %s -oHostName=127.0.0.1 -oHostKeyAlias=server -oUserKnownHostsFile=%s -oBatchMode=yes -oIdentitiesOnly=yes -oIdentityAgent=none",
		ssh, config, known))
}

func appendTo(t *testing.T, path, text string) {
	t.Helper()
	old, _ := os.ReadFile(path) // it may not exist yet
	writeFile(t, path, append(old, text...))
}

// admit gives a client a new key to the server, tied to a command unless that is empty, and returns the place that uses it.
func (h *host) admit(client *host, name, forced string) (place string) {
	if _, err := os.Stat(client.path("bin/ssh")); err != nil {
		client.trust(h)
	}
	key := client.newKey(name)
	if forced != "" {
		key = fmt.Sprintf("restrict,command=%q %s", forced, key)
	}
	appendTo(h.t, h.path(".ssh/authorized_keys"), key)
	appendTo(h.t, client.path(".ssh/config"), fmt.Sprintf("Host %s\n IdentityFile %s\n", name, client.path(name)))
	return "ssh://" + name + ":" + h.port
}

// shell prepares a program that finds the host's ssh and home.
func (h *host) shell(name string, args ...string) *exec.Cmd {
	cmd := h.command(name, args...)
	cmd.Env = append(cmd.Env, "HOME="+h.root, "PATH="+h.searchPath())
	return cmd
}

func (h *host) replicate(args ...string) *process {
	h.t.Helper()
	return start(h.t, h.shell(binary(), append([]string{"replicate", "--json"}, args...)...))
}

// wireBytes waits for a replication to succeed, and returns the bytes that went either way.
func wireBytes(run *process) int64 {
	run.t.Helper()
	report := decode[struct {
		Sent     int64 `json:"sent_bytes"`
		Received int64 `json:"received_bytes"`
	}](run.t, run.exits(0))
	return report.Sent + report.Received
}

// wantWire wants so many bytes of blocks to have travelled, with their fingerprints and little else.
func wantWire(run *process, lacking, compared int64) {
	run.t.Helper()
	if got := wireBytes(run); got < lacking || got > lacking+compared*12/1000+4*kib {
		run.t.Errorf("%d bytes travelled; want %d, and 1.2%% of %d", got, lacking, compared)
	}
}

// put imports a volume, and takes the snapshot that export names.
func (h *host) put(export string, data []byte) {
	h.t.Helper()
	volume, _, _ := strings.Cut(export, "@")
	h.run("volume", "import", volume, writeFile(h.t, h.path("import.img"), data))
	h.run("snapshot", "create", export)
}

// holds is wantContent, which works without a server too.
func (h *host) holds(export string, want []byte) {
	h.t.Helper()
	wantBytes(h.t, export, []byte(h.run("volume", "export", export, "-")), want)
}

// change writes to a volume through the server, and to its model.
func (h *host) change(volume string, model []byte, offset int64, data []byte) {
	h.t.Helper()
	c := h.dial(volume)
	must(h.t, c.writeFUA(offset, data))
	must(h.t, c.disconnect())
	copy(model[offset:], data)
	h.server.await("the client to go", func() bool { return len(h.status().Clients) == 0 })
}

// replicated is what travels with a snapshot.
type replicated struct {
	Volume, Name, Created string
	SizeBytes             int64 `json:"size_bytes"`
	Held                  bool
}

func (h *host) snapshots() []replicated {
	h.t.Helper()
	return decode[[]replicated](h.t, h.run("snapshot", "list", "--json"))
}
