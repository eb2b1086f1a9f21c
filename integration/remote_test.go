package integration

import (
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

func TestMoveLiveOntoQemuNBD(t *testing.T) {
	t.Parallel()
	image := filepath.Join(scratch(t), "store.qcow2")
	run(t, "qemu-img", "create", "-q", "-f", "qcow2", image, "512M")
	remote := qemuNBD(t, image, "qcow2")

	p := newPool(t, 1, 512*mib)
	exports := p.history(16 * mib)
	p.run("device", "add", remote.uri())
	p.drainUnderFio()
	p.run("device", "remove", "dev1")
	must(t, os.Remove(p.devices[0]))
	p.retire()

	// qemu-nbd keeps qcow2 metadata in memory until it is told to flush.
	remote.kill()
	importPool(t, qemuNBD(t, image, "qcow2").uri()).wantContents(exports)
}

func TestPoolOnASlowStore(t *testing.T) {
	t.Parallel()
	p := poolOn(nbdkitFile(t, 256*mib, "delay", "rdelay=2ms", "wdelay=5ms"))
	exports := p.history(8 * mib)
	p.createVolume("busy", 16*mib)
	fioVerify(t, p.uri("busy"), 16*mib, "--bs=16k", "--fsync=64").exits(0)
	p.crashAndRestart()
	p.wantContents(exports)
}

func TestStoreErrorsReachTheClient(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	failReads, failWrites := dir+"/fail-reads", dir+"/fail-writes"
	p := poolOn(nbdkitFile(t, 128*mib, "error",
		"error-pread-rate=100%", "error-pread-file="+failReads, "error-pwrite-rate=100%", "error-pwrite-file="+failWrites))
	data := randomBytes(1, 8*mib)
	p.load("disk", data)
	p.createVolume("other", mib)
	p.restart()

	c := p.dial("disk")
	writeFile(t, failReads, nil)
	_, err := c.read(mib, mib)
	wantErrno(t, err, syscall.EIO)
	must(t, os.Remove(failReads))
	c.wantData(0, data)

	writeFile(t, failWrites, nil)
	if p.dial("other").writeFUA(0, randomBytes(2, mib)) == nil {
		t.Error("a FUA write was answered with success, though the store takes no writes")
	}
	p.server.kill()
	must(t, os.Remove(failWrites))
	p.serve()
	p.wantContent("disk", data)
	p.run("scrub")
}

func TestLostStoreIsNeverSuccess(t *testing.T) {
	t.Parallel()
	remote := newForgetfulStore(t)
	p := poolOn(remote.store)
	flushed, unflushed := randomBytes(1, 8*mib), randomBytes(2, 24*mib)
	p.createVolume("disk", 32*mib)
	c := p.dial("disk")
	must(t, c.writeFUA(0, flushed))
	must(t, c.write(8*mib, unflushed))

	remote.kill()
	remote.start(t)
	promised := flushed
	if c.flush() == nil {
		promised = slices.Concat(flushed, unflushed)
	}
	p.crashAndRestart()
	p.dial("disk").wantData(0, promised)
	p.run("scrub")
}

func TestStoreThatCannotFlushIsRefused(t *testing.T) {
	t.Parallel()
	remote := nbdkit(t, scratch(t)+"/sock", "eval", "get_size=echo 128M", "pread=head -c $3 /dev/zero", "pwrite=cat >/dev/null")
	p := newPool(t, 1, 64*mib)
	p.launch("device", "add", remote.uri()).fails("flush")
	if devices := p.status().Devices; len(devices) != 1 {
		t.Errorf("want the pool unchanged, got %+v", devices)
	}
}
