package nbdserver

import (
	"testing"

	"dedupvol/internal/nbd"
)

// The client behaves as the Linux driver: it keeps sending, and needs a reply to
// every request that it could send.
func TestShutdownLeavesNoRequestOfASimpleClientUnanswered(t *testing.T) {
	export := newMemory(4096)
	flushes := hold(export, CommandFlush)
	defer flushes.open()
	f := serve(t, export, Options{})
	c := f.connect(false)
	c.send(CommandFlush, 0, 0, 0)
	eventually(t, "the flush begins", func() bool { return flushes.waiting.Load() == 1 })
	stopped := make(chan error, 1)
	go func() { stopped <- f.Shutdown(t.Context()) }()
	for c.do(CommandWrite, 0, 0, 512).code == nbd.CodeOK {
		continue
	}
	for range 50 {
		c.send(CommandRead, 0, 0, 512)
	}
	for range 50 {
		equal(t, "a request after the stop began", c.receive().code, nbd.CodeShutdown)
	}
	flushes.open()
	equal(t, "the flush", c.receive().code, nbd.CodeOK)
	c.expectClosed()
	must(t, <-stopped)
}

type resuming struct{ *memory }

func (resuming) ClientResumes() bool { return true }

func TestShutdownGivesNoErrorToAClientThatResumes(t *testing.T) {
	bothReplyKinds(t, func(t *testing.T, structured bool) {
		disk := newMemory(4096)
		flushes := hold(disk, CommandFlush)
		defer flushes.open()
		var export Export = resuming{disk}
		if structured {
			export = disk
		}
		f := serve(t, export, Options{})
		c := f.connect(structured)
		c.send(CommandFlush, 0, 0, 0)
		eventually(t, "the flush begins", func() bool { return flushes.waiting.Load() == 1 })
		connection := f.current()[0]
		stopped := make(chan error, 1)
		go func() { stopped <- f.Shutdown(t.Context()) }()
		eventually(t, "reading ends", connection.ending.Load)
		c.send(CommandRead, 0, 0, 512)
		flushes.open()
		equal(t, "the flush", c.receive().code, nbd.CodeOK)
		c.expectClosed()
		must(t, <-stopped)
	})
}
