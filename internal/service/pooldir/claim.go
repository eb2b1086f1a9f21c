package pooldir

// This file opens devices, and claims them so that no other process on any host
// writes to them.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/owner"
)

func (l *Lock) newOwner(logger *slog.Logger) *owner.Owner {
	o := owner.New(logger)
	l.lastOwner.Store(o)
	return o
}

func (l *Lock) owner() *owner.Owner {
	if o := l.lastOwner.Load(); o != nil {
		return o
	}
	return l.newOwner(nil)
}

// openDevice is device.Open for a device that must not hold up a process which
// is asked to stop.
func (l *Lock) openDevice(path string) (device.Device, error) {
	d, err := device.Open(path)
	if remote, ok := d.(device.Remote); ok {
		go func() {
			select {
			case <-l.running.Done():
				remote.LimitWaiting()
			case <-remote.Done():
			}
		}()
	}
	return d, err
}

// openMembers opens devices side by side, and does not claim them.
func (l *Lock) openMembers(paths []string) []pool.Member {
	// A killed process can let go of the lock an instant before its devices.
	deadline := time.Now().Add(time.Second)
	members := make([]pool.Member, len(paths))
	var opening sync.WaitGroup
	for i, path := range paths {
		if first := slices.IndexFunc(paths[:i], func(earlier string) bool { return hostpath.SameFile(earlier, path) }); first >= 0 {
			members[i] = pool.Member{Path: path, Err: fmt.Errorf("it is the same device as %s, given twice", paths[first])}
			continue
		}
		opening.Go(func() {
			d, err := l.openDevice(path)
			for errors.Is(err, device.ErrInUse) && time.Now().Before(deadline) {
				time.Sleep(20 * time.Millisecond)
				d, err = l.openDevice(path)
			}
			members[i] = pool.Member{Path: path, Device: d, Err: err}
		})
	}
	opening.Wait()
	return members
}

func closeMembers(members []pool.Member) {
	for _, member := range members {
		if member.Device != nil {
			member.Device.Close()
		}
	}
}

// claimMembers runs one of an owner's ways to claim, on a pool's members.
func (l *Lock) claimMembers(members []pool.Member, claim func(context.Context, []owner.Member) error) error {
	claimed := make([]owner.Member, len(members))
	for i, m := range members {
		claimed[i] = owner.Member{Path: m.Path, Device: m.Device, Err: m.Err}
	}
	err := claim(l.running, claimed)
	for i, m := range claimed {
		members[i].Device, members[i].Err = m.Device, m.Err
	}
	return err
}

// checkNotHeld refuses devices of which another process on this host has one
// open as part of a pool. A pool with copies would start without that one.
func checkNotHeld(members []pool.Member) error {
	for _, m := range members {
		if !errors.Is(m.Err, device.ErrInUse) {
			continue
		}
		if device.IsURI(m.Path) { // only a pool locks an export
			return m.Err
		}
		if name := holderOf(m.Path); name != "" {
			return fmt.Errorf("%s is %w by %s: stop that process first", m.Path, device.ErrInUse, name)
		}
	}
	return nil
}

// holderOf names the owner of a file or block device that is locked, or returns "".
func holderOf(path string) string {
	f, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer f.Close()
	return owner.Name(wholeReader{f})
}

type wholeReader struct{ from io.ReaderAt }

func (r wholeReader) ReadAt(p []byte, off int64) error {
	_, err := r.from.ReadAt(p, off)
	return err
}

// openPool claims opened devices, and opens the pool on them. It closes them on failure.
func (l *Lock) openPool(members []pool.Member, options pool.Options) (*pool.Pool, error) {
	err := checkNotHeld(members)
	if err == nil && options.Witness == nil && !options.Degraded {
		err = witness{l}.checkReadable()
	}
	if err != nil {
		closeMembers(members)
		return nil, err
	}
	o := l.newOwner(options.Logger)
	claim := o.CheckFree
	if !options.Degraded {
		claim, options.Owned = o.Claim, o.Owned
	}
	if err := l.claimMembers(members, claim); err != nil {
		return nil, err
	}
	if options.Reopen = l.reopen; options.Witness == nil {
		options.Witness = witness{l}
	}
	p, err := pool.Open(members, l.withTail(options))
	if err != nil {
		return nil, l.explainPlain(err)
	}
	l.keys.Store(p.Keys())
	l.removeOldTail(p)
	o.RestWhen(p.SingleHost)
	if !options.Background {
		p.WatchSilence()
	}
	return p, nil
}
