package integration

import (
	"fmt"
	"os"
	"testing"
)

// asNobody runs a command as a user who owns nothing, and is in just one group.
func asNobody(t *testing.T, group int, command ...string) *process {
	t.Helper()
	command = append([]string{"setpriv", "--reuid=65534", fmt.Sprint("--regid=", group), "--clear-groups"}, command...)
	if os.Geteuid() != 0 {
		command = append([]string{"sudo"}, command...)
	}
	return launch(t, command[0], command[1:]...)
}

func TestSocketGroupAdmitsAnotherUser(t *testing.T) {
	t.Parallel()
	group, stranger := os.Getegid(), 54321
	if group == 0 {
		group = 54320
	}
	p := poolDirectory(t)
	must(t, os.Chmod(p.root, 0o755))
	must(t, os.Mkdir(p.dir(), 0o700))
	device := sparseFile(t, p.dir()+"/dev1", 64*mib)
	must(t, os.Chmod(device, 0o644))
	p.run("pool", "create", device)
	p.serve()
	p.createVolume("vm", mib)
	write := []string{"qemu-io", "-f", "raw", "-c", "write -P 7 0 4k", p.uri("vm")}
	asNobody(t, group, write...).fails("Permission denied")

	for range 2 {
		p.restart("--socket-group", fmt.Sprint(group))
		asNobody(t, group, write...).exits(0)
		asNobody(t, stranger, write...).fails("Permission denied")
		asNobody(t, group, "head", "-c1", device).fails("Permission denied")
		asNobody(t, group, "ls", p.dir()).fails("Permission denied")
		asNobody(t, group, "nbdinfo", unixURI(p.dir()+"/control.sock", "")).fails("Permission denied")
		must(t, os.Chmod(p.dir(), 0o700)) // as systemd does at each start
	}
	p.restart("--socket-mode", "666")
	asNobody(t, stranger, write...).exits(0)
	p.restart()
	asNobody(t, group, write...).fails("Permission denied")

	must(t, os.Chmod(p.root, 0o700))
	p.restart("--socket-group", fmt.Sprint(group))
	p.awaitLog("directory=" + p.root + "\n")
	p.launch("serve", "--socket-group", "no-such-group").fails("no group")
	p.launch("serve", "--socket-mode", "rw").fails("octal")
}
