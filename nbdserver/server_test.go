package nbdserver

import (
	"context"
	"errors"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"dedupvol/internal/nbd"
)

func TestSettleWaitsForClientsThatHaveLeft(t *testing.T) {
	export := newFeatured(4096)
	f := serve(t, export, Options{})
	staying := f.connect(false)
	tcp := f.listen("tcp", "127.0.0.1:0", nil).String()
	for i := range int64(200) {
		var c *client
		if i%2 == 0 {
			c = f.connect(false)
		} else {
			c = dial(t, "tcp", tcp).greet(3).enter(false)
		}
		c.sendWrite(0, 0, []byte{1})
		if i%4 < 2 {
			c.send(commandDisconnect, 0, 0, 0)
		} else {
			must(t, c.Close())
		}
		f.settle()
		equal(t, "closes", export.closes.Load(), i+1)
	}
	staying.store(0, []byte("alive"))
}

func TestExportIsClosedOnlyAfterItsRequests(t *testing.T) {
	export := newFeatured(4096)
	writes := hold(export.memory, CommandWrite)
	defer writes.open()
	f := serve(t, export, Options{})
	c := f.connect(false)
	c.sendWrite(0, 0, []byte("late"))
	c.send(commandDisconnect, 0, 0, 0)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	equal(t, "settling early", f.Settle(ctx), context.DeadlineExceeded)
	equal(t, "closes", export.closes.Load(), 0)
	writes.open()
	equal(t, "the write before DISC", c.receive().code, nbd.CodeOK)
	c.expectClosed()
	f.settle()
	equal(t, "closes", export.closes.Load(), 1)
	equal(t, "unsynced", export.unsynced.Load(), false)
}

func TestWritesBeforeAHangUpAreCarriedOut(t *testing.T) {
	export, data := newFeatured(1<<20), noise(1, 100<<10)
	f := serve(t, export, Options{})
	c := f.connect(false)
	var stream []byte
	for off := int64(0); off < int64(len(data)); off += 4096 {
		stream = append(append(stream, c.prepare(CommandWrite, 0, off, 4096)...), data[off:off+4096]...)
	}
	c.put(append(stream, c.prepare(commandDisconnect, 0, 0, 0)...))
	must(t, c.Close())
	f.settle()
	equalBytes(t, "export", export.contents()[:len(data)], data)
}

func TestSettleOutlastsAClientThatLeftItsRepliesUnread(t *testing.T) {
	t.Parallel()
	export := newFeatured(16 << 20)
	f := serve(t, export, Options{StallTimeout: time.Hour})
	c := f.connect(false)
	c.send(CommandRead, 0, 0, 16<<20)
	c.send(commandDisconnect, 0, 0, 0)
	eventually(t, "the export is closed", func() bool {
		f.settle()
		return export.closes.Load() == 1
	})
}

func TestShutdownAnswersAndSyncsWhatIsUnderWay(t *testing.T) {
	export := newFeatured(4096)
	writes := hold(export.memory, CommandWrite)
	defer writes.open()
	f := serve(t, export, Options{})
	c, idle, negotiating := f.connect(false), f.connect(false), f.dial().greet(3)
	c.sendWrite(0, 0, []byte("kept"))
	eventually(t, "the write begins", func() bool { return writes.waiting.Load() == 1 })
	stopped := make(chan error, 1)
	go func() { stopped <- f.Shutdown(t.Context()) }()
	idle.expectClosed()
	negotiating.expectClosed()
	writes.open()
	equal(t, "the write", c.receive().code, nbd.CodeOK)
	c.expectClosed()
	must(t, <-stopped)
	equal(t, "unsynced", export.unsynced.Load(), false)
	equal(t, "closes", export.closes.Load(), 2)
	equal(t, "dropped", f.Stats().Dropped, 0)
	_, err := net.Dial("unix", f.path)
	equal(t, "the socket is gone", errors.Is(err, os.ErrNotExist), true)
}

func TestShutdownPastItsDeadlineStillSyncs(t *testing.T) {
	export := newFeatured(4096)
	reads := hold(export.memory, CommandRead)
	defer reads.open()
	f := serve(t, export, Options{})
	c := f.connect(false)
	c.store(0, []byte("answered"))
	c.send(CommandRead, 0, 0, 512)
	eventually(t, "the read begins", func() bool { return reads.waiting.Load() == 1 })
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	stopped := make(chan error, 1)
	go func() { stopped <- f.Shutdown(ctx) }()
	c.expectClosed()
	reads.open()
	must(t, <-stopped)
	equal(t, "unsynced", export.unsynced.Load(), false)
}

func TestShutdownReportsAFailedSync(t *testing.T) {
	export := newMemory(4096)
	export.before = func(command Command, _, _ int64) error {
		if command == CommandFlush {
			return syscall.EIO
		}
		return nil
	}
	f := serve(t, export, Options{})
	f.connect(false).store(0, []byte("answered"))
	equal(t, "the cause is returned", errors.Is(f.Shutdown(t.Context()), syscall.EIO), true)
}

// failingListener fails with each of its errors in turn.
type failingListener struct {
	net.Listener
	errs []error
}

func (l *failingListener) Accept() (net.Conn, error) {
	err := l.errs[0]
	l.errs = l.errs[1:]
	return nil, err
}

func TestServeOutlastsALackOfDescriptors(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	err = New(&backend{}, Options{}).Serve(&failingListener{listener, []error{os.NewSyscallError("accept", syscall.EMFILE), syscall.EBADF}}, nil)
	equal(t, "only the lasting error ends it", errors.Is(err, syscall.EBADF), true)
}
