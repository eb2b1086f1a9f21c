package integration

import (
	"path/filepath"
	"syscall"
	"testing"
)

func TestAnExclusiveWriterThatCannotBeNotedIsRefused(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	p := inSmallDirectory(t)
	p.run("volume", "set", "disk", "--exclusive")
	p.serve()
	c, data := p.dial("disk"), randomBytes(1, blockBytes)
	makeRoom := p.fillDirectory(true)
	wantErrno(t, c.write(0, data), syscall.ENOSPC)
	launch(t, "qemu-io", "-r", "-f", "raw", "-c", "read 0 4k", p.uri("disk")).fails()
	makeRoom()
	must(t, c.write(0, data))

	p.stop()
	for _, name := range []string{"writers.json", "pins.json"} {
		note := writeFile(t, filepath.Join(p.dir(), name), []byte("{damaged"))
		p.launch("serve", "--run", "true").fails(name, "delete")
		writeFile(t, note, nil) // as a power cut leaves it
	}
	p.serve()
}
