// Package attach connects exports to the kernel's nbd driver, through
// nbd-client, and remembers which is where.
package attach

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/service/pooldir"
)

// settleTimeout bounds the wait for the kernel to show a device's new state.
const settleTimeout = 10 * time.Second

// Host is the machine's nbd driver and its tools.
type Host struct {
	SysBlock string // where the kernel lists block devices
	Dev      string // where their nodes are
	Records  string // where attachments are remembered until the next boot
	Path     string // the directories to look for tools in
	UID      int
}

// ThisHost returns the real machine. Its tools are often off the user's path.
func ThisHost(path string) Host {
	return Host{"/sys/block", "/dev", "/run/dedupvol-attached", path + ":/usr/sbin:/sbin", os.Geteuid()}
}

// Request says what to attach.
type Request struct {
	Pool, Socket, Export, ID string
	BlockBytes               int
}

// Attachment is an export that the kernel has open.
type Attachment struct {
	Device string `json:"device"`
	Export string `json:"export"` // its name when it was attached
	Pool   string `json:"pool"`
	// ID is the identity of the volume or snapshot, which a rename leaves alone.
	ID     string `json:"id,omitempty"`
	Socket string `json:"socket,omitempty"`
}

type record struct {
	Attachment
	// PID is the kernel's note of who connected the device. Once that differs,
	// someone else has reused the device and the record is void.
	PID string `json:"pid"`
}

// Prepare loads the driver, or says everything that is missing.
func (h Host) Prepare(ctx context.Context) error {
	var missing []string
	if h.UID != 0 {
		missing = append(missing, "this needs root, so run it with sudo and name the pool with --pool")
	}
	if h.tool("nbd-client") == "" {
		missing = append(missing, "nbd-client is not installed (Debian: apt-get install nbd-client)")
	}
	if len(h.devices()) == 0 && len(missing) == 0 {
		_ = h.run(ctx, "modprobe", "nbd") // the devices show whether it worked
	}
	if len(h.devices()) == 0 {
		missing = append(missing, "the kernel's nbd driver is not loaded (`modprobe nbd` loads it, where the kernel has it)")
	}
	if len(missing) > 0 {
		return fmt.Errorf("no kernel device can be used: %s", strings.Join(missing, "; "))
	}
	return nil
}

// Attach connects an export to a free device.
func (h Host) Attach(ctx context.Context, r Request) (Attachment, error) {
	unlock, err := h.lock()
	if err != nil {
		return Attachment{}, err
	}
	defer unlock()
	if existing := h.find(r.Pool, r.Export); existing.Device != "" {
		return Attachment{}, fmt.Errorf("%s is attached already, as %s: use that device, or run `dedupvol detach %[2]s` first", r.Export, existing.Device)
	}
	for _, name := range h.devices() {
		device := filepath.Join(h.Dev, name)
		if h.connector(name) != "" || isHeld(device) {
			continue
		}
		// With one connection and no timeout, the kernel waits out a slow request.
		// Otherwise it would drop the connection and fail the file system above.
		arguments := []string{"-unix", r.Socket, device, "-name", r.Export, "-block-size", strconv.Itoa(r.BlockBytes)}
		if err := h.run(ctx, "nbd-client", arguments...); err != nil {
			return Attachment{}, err
		}
		if err := settle(ctx, func() bool { return h.connector(name) != "" && h.attribute(name, "size") != "0" }); err != nil {
			return Attachment{}, fmt.Errorf("%s did not come up (%w): `dmesg` may say why", device, err)
		}
		attached := record{Attachment{Device: device, Export: r.Export, Pool: r.Pool, ID: r.ID, Socket: r.Socket}, h.connector(name)}
		text, err := json.Marshal(attached)
		if err == nil {
			err = os.WriteFile(filepath.Join(h.Records, name), text, 0o600)
		}
		if err != nil {
			return Attachment{}, fmt.Errorf("%s is attached, but can be detached only by that name: %w", device, err)
		}
		return attached.Attachment, nil
	}
	return Attachment{}, errors.New("every nbd device is in use: detach one, or load the driver with a larger nbds_max")
}

// find returns the attachment of a pool's export, or the zero value.
func (h Host) find(pool, export string) Attachment {
	for _, name := range h.devices() {
		if a := h.recorded(name); a.Export == export && pooldir.SameFile(a.Pool, pool) {
			return a
		}
	}
	return Attachment{}
}

func (h Host) recorded(name string) Attachment {
	var r record
	text, _ := os.ReadFile(filepath.Join(h.Records, name))
	if json.Unmarshal(text, &r) != nil || r.PID != h.connector(name) {
		return Attachment{Device: filepath.Join(h.Dev, name)}
	}
	return r.Attachment
}

// Detach flushes and disconnects a device, given by its path or by an export of
// the pool. It refuses one that is mounted.
func (h Host) Detach(ctx context.Context, pool, target string) (Attachment, error) {
	if h.UID != 0 {
		return Attachment{}, errors.New("detaching needs root: run it with sudo")
	}
	a := h.find(pool, target)
	for _, name := range h.devices() {
		named := target == name || strings.Contains(target, "/") && pooldir.SameFile(target, filepath.Join(h.Dev, name))
		if a.Device == "" && named && h.connector(name) != "" {
			a = h.recorded(name)
		}
	}
	if a.Device == "" {
		return a, fmt.Errorf("%s is not attached: `lsblk` lists the nbd devices that are, and any can be detached by its path", target)
	}
	if isHeld(a.Device) {
		return a, fmt.Errorf("%s is mounted or otherwise in use: unmount it first", a.Device)
	}
	flushErr := flush(a.Device)
	if err := h.run(ctx, "nbd-client", "-d", a.Device); err != nil {
		return a, err
	}
	name := filepath.Base(a.Device)
	if err := settle(ctx, func() bool { return h.connector(name) == "" }); err != nil {
		return a, fmt.Errorf("%s is disconnected, but a program still has it open (%w): `fuser %[1]s` names it", a.Device, err)
	}
	os.Remove(filepath.Join(h.Records, name))
	if flushErr != nil {
		return a, fmt.Errorf("%s is detached, but writes that it had not flushed may be lost: %w", a.Device, flushErr)
	}
	return a, nil
}

func flush(device string) error {
	f, err := os.Open(device)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

// isHeld reports whether a device, or a partition of it, is mounted or claimed.
func isHeld(device string) bool {
	f, err := os.OpenFile(device, os.O_RDONLY|os.O_EXCL, 0)
	if err == nil {
		f.Close()
	}
	return errors.Is(err, unix.EBUSY)
}

func settle(ctx context.Context, done func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	for !done() {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		time.Sleep(10 * time.Millisecond)
	}
	return nil
}
