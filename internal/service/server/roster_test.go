package server

import (
	"errors"
	"log/slog"
	"net"
	"runtime"
	"syscall"
	"testing"
	"time"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/metrics"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/nbdclient"
	"dedupvol/nbdserver"
)

// rosterOfOneClient serves a volume v over loopback, and returns the session of a
// client that has connected to it.
func rosterOfOneClient(t *testing.T) (*roster, *session) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	disk := simdisk.NewMachine(1).NewDisk(128 << 20)
	check(pool.Create([]pool.Member{{Path: "disk", Device: disk.Open()}}, pool.Config{}))
	p, err := pool.Open([]pool.Member{{Path: "disk", Device: disk.Open()}}, pool.Options{})
	check(err)
	check(p.CreateVolume("v", 1<<20))
	lock, err := pooldir.Dir(t.TempDir()).TryClaim(t.Context())
	check(err)
	t.Cleanup(lock.Release)
	r, err := newRoster(p, lock, Config{Logger: slog.New(slog.DiscardHandler)})
	check(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	nbd := nbdserver.New(backend{p, r, metrics.New()}, nbdserver.Options{})
	go func() { _ = nbd.Serve(listener, nil) }() // a failure shows in dialling
	connection, err := nbdclient.Dial(t.Context(), "nbd://"+listener.Addr().String()+"/v")
	check(err)
	t.Cleanup(func() {
		_, _ = connection.Close(), nbd.Shutdown(t.Context()) // the context has ended
		check(p.Close())
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	return r, r.sessions[0]
}

func TestAWriterThatArrivesAsTheVolumeTurnsExclusiveIsRefused(t *testing.T) {
	r, first := rosterOfOneClient(t)
	if err := first.AllowChange(); err != nil {
		t.Fatal(err)
	}
	second := &session{export: first.export, roster: r, peer: first.peer, id: first.id, client: client{Key: "second"}}
	if err := r.join(second); err != nil {
		t.Fatal(err)
	}
	// The second client sees the volume shared, and then waits for the roster. With one
	// processor, it runs again only when this goroutine has to wait.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	r.mu.Lock()
	asked := make(chan error)
	go func() { asked <- second.AllowChange() }()
	time.Sleep(20 * time.Millisecond)
	err := r.pool.SetExclusive("v", true)
	r.mu.Unlock()
	r.VolumesChanged()
	if err := <-asked; err != nil && !errors.Is(err, syscall.EPERM) { // it overlaps the change, so it may pass
		t.Error(err)
	}
	if err := errors.Join(err, first.AllowChange()); err != nil {
		t.Fatal(err)
	}
	if err := second.AllowChange(); !errors.Is(err, syscall.EPERM) {
		t.Errorf("a second writer of an exclusive volume gets %v", err)
	}
}

func TestAConnectionIsTracedToItsProcessOnce(t *testing.T) {
	r, s := rosterOfOneClient(t)
	scanned := r.owners.scanned
	if again := identify(s.peer, &r.owners); again != s.client || again.PID != syscall.Getpid() {
		t.Errorf("the client is %+v, and was %+v", again, s.client)
	}
	if !r.owners.scanned.Equal(scanned) {
		t.Error("the host's open files were scanned again")
	}
}
