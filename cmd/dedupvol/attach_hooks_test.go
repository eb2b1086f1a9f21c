package main

import (
	"errors"
	"io"
	"testing"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

// The test stands in for the kernel, and holds the sockets that a keeper would hand over.
func TestWhatTheServerDoesForADevice(t *testing.T) {
	r := newPool(t)
	ticket := attach.Ticket{ID: decode[pool.VolumeInfo](r, "volume", "create", "vm", "--size", "1M").ID, Token: "mine"}
	r.ok("snapshot", "create", "vm@s")
	r.ok("volume", "set", "vm", "--exclusive")
	server := serverOf(r.dir)
	if _, err := server.Watch(t.Context(), ticket, attach.State{}); !errors.Is(err, control.ErrNotServed) {
		t.Fatalf("without a server, watching gives %v", err)
	}
	running := r.serve()
	watch := func(ticket attach.Ticket) attach.State {
		state, err := server.Watch(t.Context(), ticket, attach.State{})
		must(t, err)
		return state
	}
	socket := watch(ticket).Socket
	if _, err := server.Connect(t.Context(), ticket, socket); err == nil {
		t.Error("a device from before a loss was let in")
	}
	ticket.Continuity = watch(ticket).Continuity
	first, err := server.Connect(t.Context(), ticket, socket)
	must(t, err)
	defer first.Socket.Close()

	stranger := attach.Ticket{ID: ticket.ID, Token: "other", Continuity: ticket.Continuity}
	if _, err := server.Connect(t.Context(), stranger, socket); err == nil || watch(stranger).Rival == "" {
		t.Error("a second device was let in to an exclusive volume")
	}

	r.ok("volume", "rename", "vm", "new")
	r.ok("volume", "resize", "new", "--size", "2M")
	if state := watch(ticket); state.Name != "new" || state.SizeBytes != 2*mib || !state.Connected || state.Rival != "" {
		t.Errorf("the state is %+v", state)
	}
	second, err := server.Connect(t.Context(), ticket, socket)
	must(t, err)
	defer second.Socket.Close()
	if clients := decode[poolStatus](r, "status").Clients; second.SizeBytes != 2*mib || len(clients) != 1 || clients[0].Connections != 1 {
		t.Fatalf("the second connection has %d bytes, and the clients are %+v", second.SizeBytes, clients)
	}
	if _, err := first.Socket.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("reading the first connection gives %v", err)
	}

	running.stop()
	r.ok("snapshot", "rollback", "new@s")
	r.serve()
	if _, err := server.Watch(t.Context(), ticket, attach.State{}); !errors.Is(err, pool.ErrNotFound) {
		t.Errorf("after a rollback, watching gives %v", err)
	}
}
