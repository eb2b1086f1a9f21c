package main

import (
	"bytes"
	"context"
	"iter"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"

	"dedupvol/nbdserver"
)

// sendBytes is large enough that a sample misses most single blocks.
const sendBytes = 8 * mib

// target is an NBD export in memory that counts what is asked of it.
type target struct {
	mu                sync.Mutex
	data              []byte
	readBytes, writes int
	// intercept, if set, sees each write first, and may fail or change it.
	intercept func(p []byte, off int64) error
	uri       string
	sparse    bool // its block status gives blocks of zeroes as holes
}

func (r *rig) newTarget(content []byte) *target {
	t := &target{data: bytes.Clone(content)}
	listener, err := net.Listen("unix", r.path("target.sock"))
	must(r, err)
	server := nbdserver.New(t, nbdserver.Options{})
	go func() { _ = server.Serve(listener, nil) }()
	r.Cleanup(func() { _ = server.Shutdown(context.Background()) })
	t.uri = "nbd+unix:///?socket=" + r.path("target.sock")
	return t
}

func (t *target) List() ([]string, error)               { return nil, nil }
func (t *target) Open(string) (nbdserver.Export, error) { return t, nil }
func (t *target) Size() (int64, error)                  { return sendBytes, nil }
func (t *target) Sync() error                           { return nil }

func (t *target) ReadAt(p []byte, off int64) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.readBytes += len(p)
	return copy(p, t.data[off:]), nil
}

func (t *target) WriteAt(p []byte, off int64) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.intercept != nil {
		if err := t.intercept(p, off); err != nil {
			return 0, err
		}
	}
	t.writes++
	return copy(t.data[off:], p), nil
}

func (t *target) Mapped(off, length int64) iter.Seq2[nbdserver.Extent, error] {
	var extents []nbdserver.Extent
	t.with(func() {
		for at := off / (4 * kib) * (4 * kib); at < off+length; at += 4 * kib {
			if !t.sparse || !bytes.Equal(t.data[at:][:4*kib], make([]byte, 4*kib)) {
				extents = append(extents, nbdserver.Extent{Offset: at, Length: 4 * kib})
			}
		}
	})
	return func(yield func(nbdserver.Extent, error) bool) {
		for _, e := range extents {
			if !yield(e, nil) {
				return
			}
		}
	}
}

// with runs f while no request does.
func (t *target) with(f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f()
}

// history is the volume v, what it held at each snapshot, and a blank target.
type history struct {
	*rig
	target  *target
	now     []byte
	content map[string][]byte
	seed    byte
}

// newHistory begins with v@s1, whose last quarter is a hole.
func newHistory(t *testing.T) *history {
	r := newPool(t)
	r.serve()
	h := &history{rig: r, now: slices.Concat(noise(1, sendBytes/4*3), make([]byte, sendBytes/4)), content: map[string][]byte{}, seed: 1}
	h.target = r.newTarget(make([]byte, sendBytes))
	r.put("v", h.now)
	h.snapshot("s1")
	return h
}

// snapshot changes some blocks, given by number, and takes a snapshot.
func (h *history) snapshot(name string, blocks ...int) {
	h.change("v", h.now, blocks...)
	h.ok("snapshot", "create", "v@"+name)
	h.content[name] = bytes.Clone(h.now)
}

func (h *history) change(volume string, model []byte, blocks ...int) {
	client := h.dial(volume)
	defer client.Close()
	h.seed++
	fresh := noise(h.seed, len(blocks)*4*kib)
	for i, block := range blocks {
		copy(model[block*4*kib:], fresh[i*4*kib:][:4*kib])
		must(h, client.WriteAt(model[block*4*kib:][:4*kib], int64(block)*4*kib))
	}
}

// plant changes the target without the pool's knowledge.
func (h *history) plant(content []byte) { h.target.with(func() { copy(h.target.data, content) }) }

func (h *history) send(base, name string, flags ...string) outcome {
	h.target.with(func() { h.target.readBytes, h.target.writes = 0, 0 })
	if base != "" {
		flags = append(flags, "--since", "v@"+base)
	}
	return h.run(append([]string{"snapshot", "send", "v@" + name, h.target.uri}, flags...)...)
}

func (h *history) sends(base, name string, flags ...string) {
	h.Helper()
	h.expect(h.send(base, name, flags...), exitDone, "")
	h.target.with(func() {
		if !bytes.HasPrefix(h.target.data, h.content[name]) {
			h.Errorf("after a send that succeeded, the target does not hold %s", name)
		}
	})
}

func (h *history) refuses(base, name string) {
	h.Helper()
	h.expect(h.send(base, name), exitFailed, "does not hold the base v@"+base)
	h.target.with(func() {
		if h.target.writes > 0 {
			h.Errorf("a send that was refused wrote %d times", h.target.writes)
		}
	})
}

func (h *history) readLittle() {
	h.Helper()
	h.target.with(func() {
		if h.target.readBytes > sendBytes/20 {
			h.Errorf("the check read %d of %d bytes", h.target.readBytes, sendBytes)
		}
	})
}

// cutShort sends with a target that fails in the middle of the write to one block.
func (h *history) cutShort(base, name string, block int64) {
	h.Helper()
	h.target.with(func() {
		h.target.intercept = func(p []byte, off int64) error {
			if at := block*4*kib - off; at >= 0 && at < int64(len(p)) {
				copy(h.target.data[off:], p[:at+kib])
				copy(h.target.data[off+at+4*kib:], p[at+4*kib:])
				return syscall.EIO
			}
			return nil
		}
	})
	h.expect(h.send(base, name), exitFailed, "mix of old and new")
	h.target.with(func() { h.target.intercept = nil })
}

func (h *history) forgetSends() { must(h, os.RemoveAll(filepath.Join(h.dir, "sent"))) }

func blockRange(first, count, step int) (blocks []int) {
	for i := range count {
		blocks = append(blocks, first+i*step)
	}
	return blocks
}
