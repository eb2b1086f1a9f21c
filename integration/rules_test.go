package integration

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"dedupvol/internal/host/attach"
)

// A fleet is a pool that has followed docs/access.md, and is served with TLS.
type fleet struct {
	*pool
	address string
	flags   []string
	data    map[string][]byte
}

func newFleet(t *testing.T) *fleet {
	t.Helper()
	f := &fleet{pool: newPool(t, 1, 128*mib), address: loopbackAddress(t), data: map[string][]byte{}}
	for i, name := range []string{"vm01", "vm02", "golden", "default"} {
		f.data[name] = randomBytes(byte(i), mib)
		f.load(name, f.data[name])
		f.run("snapshot", "create", name+"@of-"+name)
	}
	manual, printed := &reader{pool: f.pool, environment: []string{"HOST=localhost"}}, ""
	for _, s := range readManual(t, "access.md") {
		printed += manual.follow(s)
	}
	wantWords(t, printed, "access grant client=cert:backup glob=* read_only=true")
	f.flags = []string{"--listen", f.address, "--tls-certificates", f.path("pki/localhost"), "--tls-verify-peer"}
	f.server.kill() // so that all this has to outlast a crash
	f.serve(f.flags...)
	return f
}

func (f *fleet) uriFor(client, export string) string {
	_, port, _ := strings.Cut(f.address, ":")
	return fmt.Sprintf("nbds://localhost:%s/%s?tls-certificates=%s", port, export, f.path("pki/"+client))
}

// qemuIO runs one command of qemu-io with a client's certificate.
func (f *fleet) qemuIO(client, export, command string, flags ...string) *process {
	host, port, _ := strings.Cut(f.address, ":")
	return launch(f.t, "qemu-io", append(flags, "--object", "tls-creds-x509,id=tls,endpoint=client,dir="+f.path("pki/"+client), "-c", command,
		"--image-opts", fmt.Sprintf("driver=nbd,host=%s,port=%s,export=%s,tls-creds=tls,tls-hostname=localhost", host, port, export))...)
}

// wantExports compares what `nbdinfo --list --json` has printed.
func wantExports(t *testing.T, listing string, want ...string) {
	t.Helper()
	type export struct {
		Name string `json:"export-name"`
	}
	var got []string
	for _, e := range decode[struct{ Exports []export }](t, listing).Exports {
		got = append(got, e.Name)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the client sees %q; want %q", got, want)
	}
}

// askAbout prints the server's answer to each option that takes an export's name. libnbd
// selects the bitmap before INFO and GO, and has the text of the errors in its debug output.
const askAbout = `
import nbd, sys
def attempt(label, act):
    h = nbd.NBD()
    h.set_uri_allow_local_file(True)
    h.set_debug_callback(lambda where, text: print(text) if "handshake: server" in text else 0)
    h.set_debug(True)
    h.add_meta_context("qemu:dirty-bitmap:of-vm02")
    try:
        h.set_opt_mode(True)
        h.connect_uri(sys.argv[1])
        h.set_export_name(sys.argv[2])
        print(label, "answered", act(h))
    except nbd.Error as e:
        print(label, "refused", e.errno)
attempt("info", lambda h: h.opt_info())
attempt("go", lambda h: h.opt_go())
attempt("list contexts", lambda h: h.opt_list_meta_context(lambda name: 0))
`

func TestACertificateReachesOnlyItsOwnVolumes(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	wantExports(t, run(t, "nbdinfo", "--list", "--json", f.uriFor("vm01", "")), "vm01", "vm01@of-vm01")
	wantContent(t, f.uriFor("vm01", ""), f.data["vm01"]) // though the pool has a volume called default
	wantContent(t, f.uriFor("vm01", "@of-vm01"), f.data["vm01"])
	wantContent(t, f.uriFor("backup", ""), f.data["default"])
	run(t, "nbdinfo", "--map=qemu:dirty-bitmap:of-vm01", f.uriFor("vm01", "vm01"))
	launch(t, "nbdinfo", "--map=qemu:dirty-bitmap:of-vm02", f.uriFor("vm01", "vm01")).fails()

	type volume struct{ ID, Name string }
	volumes := decode[[]volume](t, f.run("volume", "list", "--json"))
	id := volumes[slices.IndexFunc(volumes, func(v volume) bool { return v.Name == "vm02" })].ID
	ticket := attach.Ticket{ID: id, Token: "0123456789abcdef", Continuity: "0"}.ExportName()
	answers := func(export string) string {
		libnbd := run(t, "/usr/bin/python3", "-c", askAbout, f.uriFor("vm01", ""), export)
		qemu := f.qemuIO("vm01", export, "write 0 4k")
		qemu.fails()
		wantCount(t, libnbd, " refused ", 3)
		return strings.ReplaceAll(libnbd+qemu.printed(), export, "EXPORT")
	}
	absent := answers("vm03")
	wantWords(t, absent, `no export "EXPORT" is granted to "cert:vm01"`)
	for _, export := range []string{"vm02", "vm02@of-vm02", "vm02@none", "default", id} {
		if got := answers(export); got != absent {
			t.Errorf("%s is refused with\n%s\nand a volume that does not exist with\n%s", export, got, absent)
		}
	}
	wantWords(t, answers(ticket), "only `dedupvol attach`")
	f.awaitLog("refused a client that no access rule admits")

	f.qemuIO("backup", "vm02", "read 0 4k", "-r").exits(0)
	f.qemuIO("backup", "vm02", "write 0 4k").fails()
	f.wantContents(f.data) // the owner is exempt on the socket
	f.qemuIO("vm02", "vm02", "write 0 4k").exits(0)

	// A certificate that nobody verifies names nobody, and neither does plain TCP from the owner.
	f.restart(f.flags[:4]...)
	wantExports(t, run(t, "nbdinfo", "--list", "--json", f.uriFor("vm01", "")))
	f.qemuIO("vm01", "vm01", "read 0 4k").fails("no verified certificate")
	f.restart(f.flags[:2]...)
	launch(t, "nbdinfo", "nbd://"+f.address+"/vm01").fails()
	oldStyle := "h.set_handshake_flags(0); h.connect_uri('nbd://" + f.address + "/vm01')" // uses EXPORT_NAME
	launch(t, "/usr/bin/python3", "-m", "nbd", "-c", oldStyle).fails()
	for _, client := range []string{"cert:vm01", "cert:vm02", "cert:backup"} {
		f.launch("access", "open").fails("revoke")
		f.run("access", "revoke", client)
	}
	f.restart(f.flags[:2]...)
	launch(t, "nbdinfo", "nbd://"+f.address+"/vm01").fails()
	f.run("access", "open")
	run(t, "/usr/bin/python3", "-m", "nbd", "-c", oldStyle)
}

func TestChangesReachOpenConnections(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	block := randomBytes(9, blockBytes)
	wantCutOff := func(c *client) {
		t.Helper()
		if _, err := c.read(0, blockBytes); err == nil {
			t.Error("a client still reads what it has lost")
		}
	}
	f.run("volume", "set", "vm01", "--exclusive")
	guest, snapshot, other := dial(t, f.uriFor("vm01", "vm01")), dial(t, f.uriFor("vm01", "vm01@of-vm01")), dial(t, f.uriFor("vm02", "vm02"))
	must(t, guest.write(0, block))

	f.run("volume", "set", "vm01", "--read-only")
	wantErrno(t, guest.write(0, block), syscall.EPERM)
	f.run("volume", "set", "vm01", "--read-only=false")
	f.run("volume", "rename", "vm01", "vm01-root")
	must(t, guest.write(0, block))

	f.run("access", "grant", "cert:vm01", "vm01*", "--read-only")
	for _, err := range []error{guest.write(0, block), guest.writeFUA(0, f.data["vm02"]), guest.trim(0, mib), guest.zero(0, mib)} {
		wantErrno(t, err, syscall.EPERM)
	}
	guest.wantData(0, block)
	must(t, f.dial("vm01-root").write(0, block)) // the guest no longer holds the exclusive volume

	f.run("volume", "rename", "vm01-root", "vm02-data")
	wantCutOff(guest)
	wantCutOff(snapshot)
	must(t, other.write(0, block))
	f.run("access", "revoke", "cert:vm02")
	wantCutOff(other)

	run(t, "nbdinfo", "--is", "read-only", f.uri("golden"))
	f.launch("volume", "resize", "golden", "--size", "2M").fails("read-only")
	f.launch("snapshot", "rollback", "golden@of-golden").fails("read-only")
	f.run("snapshot", "clone", "golden@of-golden", "copy")
	must(t, f.dial("copy").write(0, block))
}

func TestAUnixUserReachesOnlyItsOwnVolumes(t *testing.T) {
	t.Parallel()
	const group = 54321
	p := newPool(t, 1, 64*mib)
	must(t, os.Chmod(p.root, 0o755))
	p.restart("--socket-mode", "666")
	p.createVolume("mine", mib)
	p.createVolume("theirs", mib)
	write := func(export string) *process {
		return asNobody(t, group, "qemu-io", "-f", "raw", "-c", "write 0 4k", p.uri(export))
	}
	write("theirs").exits(0)
	p.run("access", "grant", "user:65533", "theirs")
	p.run("access", "grant", "cert:nobody", "theirs")
	for _, user := range []string{"user:nobody", "user:65534"} {
		write("mine").fails("is granted to")
		p.run("access", "grant", user, "mine")
		write("mine").exits(0)
		write("").exits(0)
		write("theirs").fails(`no export "theirs" is granted to "user:nobody"`)
		wantExports(t, asNobody(t, group, "nbdinfo", "--list", "--json", p.uri("")).exits(0), "mine")
		p.run("access", "revoke", user)
	}
	p.wantContent("mine", p.content("theirs"))
}

// TestALimitHoldsBackOneVolume sets a limit so low that the guest would need days.
func TestALimitHoldsBackOneVolume(t *testing.T) {
	t.Parallel()
	address := loopbackAddress(t)
	p, data := newPool(t, 1, 128*mib), randomBytes(1, 16*mib)
	p.restart("--metrics", address)
	p.createVolume("noisy", 16*mib)
	p.run("volume", "set", "noisy", "--max-rate", "100")
	source := writeFile(t, p.path("source"), data)
	guest := launch(t, "nbdcopy", "--connections=4", "--threads=4", source, p.uri("noisy"))
	waiting := regexp.MustCompile(`volume_throttled_seconds_total{volume="noisy"} [0-9.]*[1-9]`)
	guest.await("the guest waits", func() bool { return waiting.MatchString(scrape(t, address)) })
	p.load("quiet", data)
	p.wantContent("quiet", data)
	p.run("snapshot", "create", "noisy@held-back")
	p.wantContent("noisy@held-back", make([]byte, len(data)))
	wantWords(t, p.run("status"), "noisy", "100 B/s")
	p.run("volume", "set", "noisy", "--max-rate", "none")
	guest.exits(0)
	p.wantContent("noisy", data)
}
