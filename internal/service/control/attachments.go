package control

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"sync"

	"dedupvol/internal/host/attach"
)

// The operations by which a program in a container has volumes attached on the server's host.
// The keepers then run on the host too, and outlive the container.
const (
	// AttachVolume returns the volume's working device, which it connects if there is none.
	AttachVolume Op[AttachRequest, attach.Attachment] = "volume attach"
	// DetachVolume flushes and disconnects the volume's devices, if it has any.
	DetachVolume Op[Export, None] = "volume detach"
	// ListAttachments returns the volume's devices, failed ones too.
	ListAttachments Op[Export, []attach.Attachment] = "volume attachments"
)

// AttachRequest names a volume to attach. A pause of 0 is the default.
type AttachRequest struct {
	Export
	MaxPauseSeconds int `json:"max_pause_seconds"`
}

// Commands runs dedupvol in processes that outlive the server.
type Commands interface {
	// AwaitEarlier returns once those that an earlier server started have ended.
	AwaitEarlier() error
	// Run returns what a command prints on its standard output, also when it fails.
	Run(arguments ...string) ([]byte, error)
}

// attacher runs `dedupvol attach` and `dedupvol detach`. The server must not do their work
// itself: they wait for I/O on a device that it serves, and if it were killed meanwhile it
// could neither answer that I/O nor exit.
type attacher struct {
	dir      string
	commands Commands
	// list returns the attachments of the pool.
	list func() []attach.Attachment

	mu   sync.Mutex
	last map[string]chan struct{} // by volume; closed when the latest request for it has ended
}

func (s *Service) registerAttachments() {
	a := &attacher{dir: string(s.lock.Dir), commands: s.host.Commands, last: map[string]chan struct{}{}}
	a.list = func() []attach.Attachment { return attach.ThisHost("").List(a.dir) }
	handle(s, ListAttachments, 0, func(_ *call, e Export) ([]attach.Attachment, error) { return a.devicesOf(e.Volume), nil })
	handle(s, AttachVolume, logged|outside, func(c *call, r AttachRequest) (attach.Attachment, error) { return a.attach(c.ctx, r) })
	handle(s, DetachVolume, logged|outside, func(c *call, e Export) (None, error) { return None{}, a.detach(c.ctx, e.Volume) })
}

func (a *attacher) devicesOf(volume string) []attach.Attachment {
	return slices.DeleteFunc(a.list(), func(d attach.Attachment) bool { return d.Export != volume })
}

func (a *attacher) attach(ctx context.Context, r AttachRequest) (attach.Attachment, error) {
	var flags []string
	if r.MaxPauseSeconds != 0 {
		flags = []string{"--max-pause", strconv.Itoa(r.MaxPauseSeconds)}
	}
	return a.inTurn(ctx, r.Volume, func() (attach.Attachment, error) {
		device, err := a.command("attach", r.Volume, flags...)
		if err != nil && CodeOf(err) == "exists" {
			devices := a.devicesOf(r.Volume)
			if i := slices.IndexFunc(devices, func(d attach.Attachment) bool { return d.Failure == "" }); i >= 0 {
				return devices[i], nil
			}
		}
		return device, err
	})
}

func (a *attacher) detach(ctx context.Context, volume string) error {
	_, err := a.inTurn(ctx, volume, func() (attach.Attachment, error) {
		// This goes by the volume's name, since a device's path may pass to another volume at any time.
		for range a.devicesOf(volume) {
			if _, err := a.command("detach", volume); err != nil && CodeOf(err) != "not_found" {
				return attach.Attachment{}, err
			}
		}
		return attach.Attachment{}, nil
	})
	return err
}

// inTurn does work once the earlier requests for a volume have ended. If ctx ends, the work goes
// on without its client: a command that was cut short could leave a device without a record.
func (a *attacher) inTurn(ctx context.Context, volume string, work func() (attach.Attachment, error)) (attach.Attachment, error) {
	if a.commands == nil {
		return attach.Attachment{}, ErrNotServed
	}
	if err := attach.CheckExportName(volume); err != nil { // it becomes a word of a command line
		return attach.Attachment{}, err
	}
	done := make(chan struct{})
	a.mu.Lock()
	earlier := a.last[volume]
	a.last[volume] = done
	a.mu.Unlock()

	var device attach.Attachment
	var err error
	go func() {
		if earlier != nil {
			<-earlier
		}
		if err = a.commands.AwaitEarlier(); err == nil {
			device, err = work()
		}
		a.mu.Lock()
		defer a.mu.Unlock()
		if close(done); a.last[volume] == done {
			delete(a.last, volume)
		}
	}()
	select {
	case <-done:
		return device, err
	case <-ctx.Done():
		return attach.Attachment{}, ctx.Err()
	}
}

// command runs a command on a volume, and reads its result or its failure.
func (a *attacher) command(verb, volume string, flags ...string) (attach.Attachment, error) {
	output, err := a.commands.Run(append([]string{verb, volume, "--json", "--pool", a.dir}, flags...)...)
	var printed struct {
		attach.Attachment
		Error *remoteError `json:"error"`
	}
	decodeErr := json.Unmarshal(output, &printed)
	switch {
	case printed.Error != nil:
		return attach.Attachment{}, printed.Error
	case err != nil:
		return attach.Attachment{}, err
	}
	return printed.Attachment, decodeErr
}
