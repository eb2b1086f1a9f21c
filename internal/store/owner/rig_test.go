package owner

import (
	"bytes"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/label"
)

const diskBytes = 1 << 20

// expect checks that got matches want and contains all the words.
func expect(t *testing.T, got, want error, words ...string) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
	for _, word := range words {
		if !strings.Contains(got.Error(), word) {
			t.Fatalf("got error %v, want one that says %q", got, word)
		}
	}
}

func labelFor(size int64) label.Label {
	return label.Label{Serial: 1, ID: 1, Name: "dev1", SizeBytes: size, SegmentBytes: label.AreaBytes}
}

func labelledDisks(t *testing.T, count int) (disks []*simdisk.Disk) {
	t.Helper()
	machine := simdisk.NewMachine(1)
	for range count {
		disk := machine.NewDisk(diskBytes)
		expect(t, labelFor(diskBytes).Write(disk.Open()), nil)
		disks = append(disks, disk)
	}
	return disks
}

func content(disk *simdisk.Disk) []byte {
	p := make([]byte, diskBytes)
	disk.Peek(p, 0)
	return p
}

func expectContent(t *testing.T, disk *simdisk.Disk, want []byte) {
	t.Helper()
	if !bytes.Equal(content(disk), want) {
		t.Fatal("the disk does not hold what it should")
	}
}

// route is one host's way to a disk. A hook can delay or fail each transfer.
type route struct {
	device.Device
	hook   atomic.Pointer[func(write bool) error]
	writes atomic.Int64
}

func (r *route) before(write bool) error {
	if hook := r.hook.Load(); hook != nil {
		return (*hook)(write)
	}
	return nil
}

func (r *route) set(hook func(write bool) error) { r.hook.Store(&hook) }

// hold delays writes, and reads too unless told otherwise, until resume is called.
func (r *route) hold(onlyWrites bool) (resume func()) {
	resumed := make(chan struct{})
	r.set(func(write bool) error {
		if write || !onlyWrites {
			<-resumed
		}
		return nil
	})
	return func() { close(resumed) }
}

func (r *route) cut() { r.set(func(bool) error { return device.ErrUnreachable }) }

func (r *route) ReadAt(p []byte, off int64) error {
	if err := r.before(false); err != nil {
		return err
	}
	return r.Device.ReadAt(p, off)
}

func (r *route) WriteAt(p []byte, off int64) error {
	if err := r.before(true); err != nil {
		return err
	}
	r.writes.Add(1)
	return r.Device.WriteAt(p, off)
}

// host is an owner on a machine of its own, with routes to some disks.
type host struct {
	*Owner
	routes  []*route
	members []Member
}

func newHost(t *testing.T, name string, disks ...*simdisk.Disk) *host {
	h := &host{Owner: New(nil)}
	h.self = process{host: name, boot: name, namespace: 1, pid: 7}
	for _, disk := range disks {
		r := &route{Device: disk.Open()}
		h.routes, h.members = append(h.routes, r), append(h.members, Member{Path: "disk", Device: r})
	}
	t.Cleanup(h.close)
	return h
}

func (h *host) close() {
	for i, m := range h.members {
		if m.Device != nil {
			_ = m.Device.Close()
			h.members[i].Device = nil
		}
	}
}

// claim takes all the disks, and returns how long that took on the test's clock.
func (h *host) claim(t *testing.T) time.Duration {
	t.Helper()
	began := time.Now()
	expect(t, h.Claim(t.Context(), h.members), nil)
	for _, m := range h.members {
		expect(t, m.Err, nil)
	}
	return time.Since(began)
}

func (h *host) write(disk int) error { return h.members[disk].Device.WriteAt([]byte{1}, diskBytes/2) }

func (h *host) expectNoWrites(t *testing.T) {
	t.Helper()
	for i, r := range h.routes {
		if writes := r.writes.Load(); writes > 0 {
			t.Errorf("%s wrote %d times to disk %d", h.self.host, writes, i)
		}
	}
}
