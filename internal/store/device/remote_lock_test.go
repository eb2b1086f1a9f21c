//go:build root

package device

import (
	"bufio"
	"os/exec"
	"syscall"
	"testing"

	"dedupvol/internal/store/nbdclient/peertest"
)

func TestAnotherUserCannotLockAnExport(t *testing.T) {
	const nobody = 65534
	for _, c := range []struct {
		name, kind, then string
		user             uint32
		want             error
	}{
		{"datagram", "SOCK_DGRAM", "pass", nobody, nil},
		{"bound", "SOCK_STREAM", "pass", nobody, nil},
		{"listening", "SOCK_STREAM", "s.listen()", nobody, nil},
		{"with a full queue", "SOCK_STREAM", "s.listen(0); c = socket(AF_UNIX); c.connect(name)", nobody, nil},
		{"our own user can", "SOCK_STREAM", "s.listen()", 0, ErrInUse},
	} {
		t.Run(c.name, func(t *testing.T) {
			uri := peertest.New(t).Nbdkit("memory", "1M").URI()
			address, err := lockAddress(uri)
			expect(t, err, nil)
			holder := exec.CommandContext(t.Context(), "/usr/bin/python3", "-uc", "from socket import *; import signal; name = '\\0"+address.Name[1:]+
				"'; s = socket(AF_UNIX, "+c.kind+"); s.bind(name); "+c.then+"; print(); signal.pause()")
			holder.Dir, holder.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: c.user, Gid: c.user}}
			ready, err := holder.StdoutPipe()
			expect(t, err, nil)
			expect(t, holder.Start(), nil)
			t.Cleanup(func() { _ = holder.Wait() })
			_, err = bufio.NewReader(ready).ReadString('\n')
			expect(t, err, nil)
			expect(t, openError(uri), c.want)
		})
	}
}
