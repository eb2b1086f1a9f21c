package nbdserver

import (
	"context"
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

func tool(t *testing.T, name string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return exec.CommandContext(ctx, name, args...)
}

// run returns a tool's output with white space squeezed.
func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	output, err := tool(t, name, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, output)
	}
	return strings.Join(strings.Fields(string(output)), " ")
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in: %s", part, text)
		}
	}
}

func image(t *testing.T, seed byte, size int) (path string, data []byte) {
	path, data = filepath.Join(t.TempDir(), "image"), noise(seed, size)
	clear(data[100_000 : size/2])
	must(t, os.WriteFile(path, data, 0o600))
	return path, data
}

func (f *fixture) qemuOptions() string { return "driver=nbd,server.type=unix,server.path=" + f.path }

func TestCopyingTools(t *testing.T) {
	const size = 6 << 20
	for _, export := range []interface {
		Export
		contents() []byte
	}{newMemory(size), newFeatured(size)} {
		uri := serve(t, export, Options{}).uri()
		path, data := image(t, 1, size)
		run(t, "qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", path, uri)
		equalBytes(t, "written by qemu-img", export.contents(), data)
		run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", path, uri)

		path, data = image(t, 2, size)
		run(t, "nbdcopy", "--flush", path, uri)
		equalBytes(t, "written by nbdcopy", export.contents(), data)
		run(t, "nbdcopy", uri, path+".back")
		back, err := os.ReadFile(path + ".back")
		must(t, err)
		equalBytes(t, "read by nbdcopy", back, data)
	}
}

func TestFioVerifies(t *testing.T) {
	f := serve(t, newFeatured(16<<20), Options{})
	contains(t, run(t, "fio", "--name=verify", "--ioengine=nbd", "--uri="+f.uri(), "--rw=randwrite", "--bsrange=512-64k", "--iodepth=32",
		"--numjobs=4", "--size=4m", "--offset_increment=4m", "--verify=crc32c", "--verify_state_save=0", "--group_reporting"), "err= 0", "READ:")
}

func TestMappingTools(t *testing.T) {
	export := newFeatured(1 << 20)
	export.mapped = []Extent{{4096, 8192}}
	export.bitmaps = map[string][]Extent{"mon": {{65536, 4096}}}
	f := serve(t, export, Options{})
	contains(t, run(t, "nbdinfo", "--list", f.uri()), "base:allocation qemu:dirty-bitmap:mon", "can_multi_conn: true", "can_fast_zero: true",
		"can_df: true", "can_trim: true", "can_cache: true", "can_fua: true", "block_size_maximum: 33554432")
	equal(t, "allocation", run(t, "nbdinfo", "--map", f.uri()), "0 4096 3 hole,zero 4096 8192 0 data 12288 1036288 3 hole,zero")
	equal(t, "bitmap", run(t, "nbdinfo", "--map=qemu:dirty-bitmap:mon", f.uri()), "0 65536 0 clean 65536 4096 1 dirty 69632 978944 0 clean")
	// QEMU shows what is dirty as not present.
	contains(t, run(t, "qemu-img", "map", "--output=json", "--image-opts", f.qemuOptions()+",x-dirty-bitmap=qemu:dirty-bitmap:mon"),
		`"start": 65536, "length": 4096, "depth": 0, "present": false`)
}

func TestToolsOverTLS(t *testing.T) {
	const size = 3 << 20
	a, export := newAuthority(t), newFeatured(size)
	address := a.listen(serve(t, export, Options{}), true)
	path, data := image(t, 1, size)
	run(t, "nbdcopy", "--flush", path, "nbds://"+address+"/?tls-certificates="+a.dir)
	equalBytes(t, "written by nbdcopy", export.contents(), data)

	host, port, err := net.SplitHostPort(address)
	must(t, err)
	run(t, "qemu-img", "compare", "--object", "tls-creds-x509,id=tls,endpoint=client,dir="+a.dir, "--image-opts",
		"driver=file,filename="+path, fmt.Sprintf("driver=nbd,server.type=inet,server.host=%s,server.port=%s,tls-creds=tls", host, port))

	output, err := tool(t, "nbdinfo", "nbd://"+address).CombinedOutput()
	equal(t, "plaintext fails", err != nil, true)
	contains(t, string(output), "TLS")
}

// This is why Shutdown closes connections instead of answering ESHUTDOWN.
func TestQEMUDoesNotRetryAfterESHUTDOWN(t *testing.T) {
	export := newMemory(1 << 20)
	var refused atomic.Bool
	export.before = func(command Command, _, _ int64) error {
		if command == CommandWrite && !refused.Swap(true) {
			return syscall.ESHUTDOWN
		}
		return nil
	}
	output, err := tool(t, "qemu-io", "-c", "write 0 4k", "--image-opts", serve(t, export, Options{}).qemuOptions()+",reconnect-delay=10").CombinedOutput()
	equal(t, "qemu-io fails", err != nil, true)
	contains(t, string(output), "write failed")
}

func TestQEMURidesThroughARestart(t *testing.T) {
	t.Parallel()
	const writes, writeBytes = 64, 64 << 10
	export := newMemory(writes * writeBytes)
	held := hold(export, CommandWrite)
	defer held.open()
	f := serve(t, export, Options{})
	args, want := []string{"--image-opts", "-t", "writeback", f.qemuOptions() + ",reconnect-delay=15"}, []byte(nil)
	for i := range writes {
		args = append(args, "-c", fmt.Sprintf("aio_write -q -P %d %d %d", i+1, i*writeBytes, writeBytes))
		want = append(want, strings.Repeat(string(rune(i+1)), writeBytes)...)
	}
	var output strings.Builder
	qemu := tool(t, "qemu-io", append(args, "-c", "aio_flush")...)
	qemu.Stdout, qemu.Stderr = &output, &output
	must(t, qemu.Start())

	eventually(t, "writes are under way", func() bool { return held.waiting.Load() > 0 })
	stopped := make(chan error, 1)
	go func() { stopped <- f.Shutdown(t.Context()) }()
	eventually(t, "reading stops", func() bool { return f.current()[0].socket.stopped.Load() })
	held.open()
	must(t, <-stopped)
	equal(t, "unsynced between servers", export.unsynced.Load(), false)
	f.start(Options{})

	must(t, qemu.Wait())
	equal(t, "complaints", output.String(), "")
	equal(t, "connections to the new server", f.Stats().Accepted, 1)
	equalBytes(t, "export", export.contents(), want)
}
