package attach

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/awake"
)

// ErrNotAttached means that no device answers to a name.
var ErrNotAttached = errors.New("not attached")

// Find returns the attachment that a person means by a device's path or by an
// export of a pool. For an export it asks for the names of the pool's exports by
// their ids. If those cannot be had, the names that the keepers last heard decide.
func (h Host) Find(pool, target string, listNames func() map[string]string) (Attachment, error) {
	records := h.recordsOf(pool)
	var names map[string]string
	if len(records) > 0 && !strings.Contains(target, "/") {
		names = listNames()
	}
	// A device that works comes before one whose volume is gone or that has failed.
	for _, matches := range []func(record) bool{
		func(r record) bool { return r.Called(names[r.ID]) == target && r.Failure == "" },
		func(r record) bool { return names[r.ID] == "" && r.Export == target && r.Failure == "" },
		func(r record) bool { return r.Called(names[r.ID]) == target || names[r.ID] == "" && r.Export == target },
	} {
		if i := slices.IndexFunc(records, matches); i >= 0 {
			return records[i].Attachment, nil
		}
	}
	for _, name := range h.devices() {
		r, found := h.recorded(name)
		named := target == name || strings.Contains(target, "/") && hostpath.SameFile(target, r.Device)
		if named && (found || h.connector(name) != "") {
			return r.Attachment, nil
		}
	}
	return Attachment{}, fault.Newf(ErrNotAttached,
		"%s is not attached: `lsblk` lists the nbd devices that are, and any can be detached by its path", target)
}

// Detach flushes and disconnects a device. It refuses one that is mounted, or
// whose server is away. One that has failed is only forgotten.
func (h Host) Detach(ctx context.Context, a Attachment, server Server) (Attachment, error) {
	r, err := h.recordFor(a)
	if err != nil {
		return a, err
	}
	if r.Token != "" && r.Failure == "" && isAway(ctx, r, server) {
		return a, fmt.Errorf("%s is waiting for its server, so it cannot be flushed: start `dedupvol serve`, "+
			"or give up its unflushed writes with `dedupvol detach --force %[1]s`", r.Device)
	}
	if point := h.boundNodes()[r.name()]; point != "" {
		return a, fmt.Errorf("%s is mounted as a raw device at %q: unmount that first, or run `dedupvol detach --force %[1]s`", r.Device, point)
	}
	// udev claims a device for a moment when it reads the partition table.
	if settle(ctx, time.Second, func() bool { return !hostpath.IsClaimed(r.Device) }) != nil {
		return a, fmt.Errorf("%s is mounted or otherwise in use: unmount it first, or if that hangs run `dedupvol detach --force %[1]s`", r.Device)
	}
	var flushErr error
	if r.Failure == "" {
		flushErr = hostpath.Sync(r.Device)
	}
	if now, found := h.reread(r); found && now.Failure != "" {
		r, flushErr = now, nil
	}
	if err := h.release(r); err != nil {
		return a, err
	}
	if err := settle(ctx, settleTimeout, func() bool { return !h.holds(r) }); err != nil {
		return a, fmt.Errorf("%s is disconnected, but a program still has it open (%w): `fuser %[1]s` names it", r.Device, err)
	}
	h.scanPartitions(r.name())
	if flushErr != nil {
		return a, fmt.Errorf("%s is detached, but writes that it had not flushed may be lost: %w", r.Device, flushErr)
	}
	return r.Attachment, nil
}

// ForceDetach disconnects a device whatever uses it, and so ends the requests that
// wait on it. If its server answers, it first saves what it can. It reports whether
// the device is free, or is still open and gives errors.
func (h Host) ForceDetach(ctx context.Context, a Attachment, server Server) (free bool, err error) {
	r, err := h.recordFor(a)
	if err != nil {
		return false, err
	}
	if r.Failure == "" && (r.Token == "" || !isAway(ctx, r, server)) {
		_ = within(ctx, settleTimeout, func() error { return errors.Join(syncMounts(h.mountsOn(r.name())), hostpath.Sync(r.Device)) })
	}
	if err := h.release(r); err != nil {
		return false, err
	}
	if free = settle(ctx, 2*time.Second, func() bool { return !h.holds(r) }) == nil; free {
		h.scanPartitions(r.name())
	}
	return free, nil
}

func (h Host) recordFor(a Attachment) (record, error) {
	r, found := h.recorded(filepath.Base(a.Device))
	switch {
	case h.UID != 0:
		return r, errors.New("detaching needs root: run it with sudo")
	case r.ID != a.ID || !found && r.PID == "":
		return r, fault.Newf(ErrNotAttached, "%s has just been detached by someone else", a.Device)
	}
	return r, nil
}

func isAway(ctx context.Context, r record, server Server) bool {
	ctx, cancel := awake.WithTimeout(ctx, answerTimeout)
	defer cancel()
	_, err := server.Watch(ctx, r.ticket(), State{})
	return err != nil && !errors.Is(err, fault.ErrNotFound)
}

// release disconnects a device and leaves no trace of the attachment.
func (h Host) release(r record) error { return h.retire(r, "") }

// fail makes every request to a device end in an error, now and from now on.
func (h Host) fail(r record, reason finalError) error { return h.retire(r, reason) }

// retire ends an attachment, unless the device has been reused since. It changes the
// record before it disconnects, so that the keeper does not take that for a lost server
// and reconnect.
func (h Host) retire(r record, failure finalError) error {
	unlock, err := h.lock(waitForLock)
	if err != nil {
		return err
	}
	defer unlock()
	if r.Token != "" {
		os.Remove(filepath.Join(h.recordsDir(), keeperLock(r)))
	}
	now, found := h.recorded(r.name())
	if found && now.Token != r.Token {
		return nil
	}
	if now.Failure, now.Path = string(failure), ""; found && failure != "" {
		err = h.save(now)
	} else {
		h.drop(r)
	}
	err = errors.Join(err, h.disconnect(r))
	h.unlink(context.Background(), r)
	return err
}

// disconnect is called with the lock held.
func (h Host) disconnect(r record) error {
	if h.holds(r) {
		if err := h.driver.disconnect(r.index()); err != nil {
			return fmt.Errorf("disconnecting %s: %w", r.Device, err)
		}
	}
	if r.Token != "" && (h.holds(r) || h.connector(r.name()) == "") {
		h.setRequestTimer(r.name(), usualRequestTimer)
	}
	return nil
}
