package device

import (
	"os/exec"
	"testing"
)

func expectQEMUKeptOut(t *testing.T, path string) {
	t.Helper()
	d := mustOpen(t, path)
	write := []string{"qemu-io", "-f", "raw", "-c", "write 0 4k", path}
	for _, command := range [][]string{write, {"qemu-img", "create", "-f", "qcow2", path, "1M"}, {"qemu-img", "resize", "-f", "raw", "--shrink", path, "1M"}} {
		if out, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err == nil {
			t.Errorf("%q succeeded on an open device: %s", command, out)
		}
	}
	expectSize(t, d, 4*mib)
	expectContent(t, d, 0, make([]byte, 4096))
	expect(t, d.Close(), nil)
	run(t, write[0], write[1:]...)
}

func TestQEMUIsKeptOffAFile(t *testing.T) { expectQEMUKeptOut(t, sparseFile(t, 4*mib)) }
