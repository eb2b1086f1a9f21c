package presence

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
)

// LookForDevices takes back the devices that were out and can be opened again.
func (k *Keeper) LookForDevices(job *jobs.Job) error {
	_, err := k.takeBack(job, "")
	return err
}

// OnlineDevice takes a missing device back from a path or, without one, from wherever it
// was. Of a device that is there, it notes the new path.
func (k *Keeper) OnlineDevice(job *jobs.Job, name, path string) error {
	m, err := k.Members.Layout().Find(name)
	if err != nil {
		return err
	}
	if err := k.Pool.Writable(); err != nil {
		return fmt.Errorf("%w; this command works without a server too", err)
	}
	k.LookForChanges()
	if k.Media.State(m.ID) != media.Absent {
		return k.notePath(job, name, path)
	}
	refusals, err := k.takeBack(job, path)
	if err == nil && k.Media.State(m.ID) == media.Absent {
		err = fault.Newf(fault.ErrIncomplete, "%s is still missing: %w", name, cmp.Or(errors.Join(refusals...), errors.New("give the path that it has now")))
	}
	k.LookForChanges()
	return err
}

// notePath changes the path of a device that the pool has open.
func (k *Keeper) notePath(job *jobs.Job, name, path string) error {
	m, err := k.Members.Layout().Find(name)
	if err != nil {
		return err
	}
	change := k.ChangeOf(m)
	if change.Kind != "" && change.Kind != members.Moved {
		return fault.Newf(fault.ErrInvalid, "%v", change)
	}
	path = cmp.Or(path, change.MovedTo, m.Path)
	if stat, known := m.Device.Stat(path); known && !stat.AtPath || !known && path != m.Path {
		return fault.Newf(fault.ErrInvalid, "%s is not missing, and %s does not lead to the device that the pool has open", name, path)
	}
	if path == m.Path {
		return nil
	}
	defer k.LookForChanges()
	return k.Core.ChangeLayout(job, func(l *members.Layout) error {
		if i := indexOf(l, m); i >= 0 {
			l.Members[i].Path = path
		}
		return nil
	})
}

// takeBack tries a path or, without one, each at which a device that is out may come back.
// refusals says why paths gave no such device.
func (k *Keeper) takeBack(job *jobs.Job, only string) (refusals []error, err error) {
	k.welcoming.Lock()
	defer k.welcoming.Unlock()
	paths := k.Members.Candidates()
	if only != "" {
		paths = []string{only}
	}
	for _, path := range paths {
		d, refusal := k.reopen(job, path)
		if refusal == nil {
			refusal, err = k.welcome(job, members.Offer{Path: path, Device: d})
		}
		if err = cmp.Or(err, job.Err()); err != nil {
			return refusals, err
		}
		if refusal != nil {
			k.Logger.Debug("a device that is out has not come back", "path", path, "cause", refusal)
			refusals = append(refusals, refusal)
		}
	}
	return refusals, nil
}

// welcome makes an offered device part of the pool again, or else closes it.
func (k *Keeper) welcome(job *jobs.Job, offer members.Offer) (refusal, err error) {
	taken := false
	err = k.Core.Exclusively(job, func(commit func(*members.Layout) error) error {
		if err := k.Pool.Writable(); err != nil {
			return err
		}
		back, err := k.Members.Welcome(offer)
		if refusal, taken = err, err == nil; !taken {
			if errors.Is(err, fault.ErrInvalid) {
				k.refusal.Store(&err)
			}
			return nil
		}
		l := k.Members.Layout().Copy()
		m := &l.Members[indexOf(l, back)]
		m.Path, m.Device = back.Path, back.Device
		k.Members.Publish(l)
		k.refusal.Store(nil)
		return k.readmit(commit)
	})
	if !taken {
		_ = offer.Device.Close() // nothing was written
	}
	return refusal, err
}

func indexOf(l *members.Layout, m members.Member) int {
	return slices.IndexFunc(l.Members, func(o members.Member) bool { return o.Serial == m.Serial })
}

// reopen opens a path again. It returns as soon as the job ends, since opening a remote
// store that hangs can take long to time out.
func (k *Keeper) reopen(job *jobs.Job, path string) (device.Device, error) {
	opened := make(chan members.Offer)
	go func() {
		d, err := k.Reopen(path)
		select {
		case opened <- members.Offer{Device: d, Err: err}:
		case <-job.Done():
			if err == nil {
				_ = d.Close() // nothing was written
			}
		}
	}()
	select {
	case offer := <-opened:
		return offer.Device, offer.Err
	case <-job.Done():
		return nil, job.Err()
	}
}
