package server

import (
	"context"
	"errors"
	"time"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

// List returns the clients in the order in which they came.
func (r *roster) List() []control.ClientInfo {
	names := map[string]string{}
	for _, v := range r.pool.Volumes() {
		names[v.ID] = v.Name
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	infos := []control.ClientInfo{}
	rows := map[[2]string]int{}
	for _, s := range r.sessions {
		if s.peer.Leaving() {
			continue
		}
		key := [2]string{s.id, s.client.Key}
		if _, listed := rows[key]; !listed {
			rows[key] = len(infos)
			name, isVolume := names[s.id]
			if !isVolume {
				name = s.Name()
			}
			infos = append(infos, control.ClientInfo{
				Export: name, Client: s.client.describe(), PID: s.client.PID, Writes: r.writes(s.id, s.client), Resumes: s.client.Resumes, Since: s.since,
				Names: append([]pool.Client{}, s.credentials.names...), Exempt: s.credentials.exempt,
			})
		}
		infos[rows[key]].Connections++
	}
	return infos
}

// Watch carries out control.WatchDevice.
func (r *roster) Watch(ctx context.Context, w control.DeviceWatch) (attach.State, error) {
	timeout := time.After(control.WatchInterval)
	for {
		r.mu.Lock()
		changed := r.changed
		r.mu.Unlock()
		state, err := r.deviceState(w.ID, deviceClient(w.Token))
		if err != nil || state != w.Known {
			return state, err
		}
		select {
		case <-changed:
		case <-timeout:
			return state, nil
		case <-r.stopping:
			return state, control.ErrNotServed
		case <-ctx.Done():
			return state, ctx.Err()
		}
	}
}

func (r *roster) deviceState(id string, device client) (attach.State, error) {
	export, err := r.findExport(id)
	if err != nil {
		return attach.State{}, err
	}
	state := attach.State{Name: export.Name, SizeBytes: export.SizeBytes, Continuity: r.pool.Continuity(), Socket: r.socket}
	if export.Exclusive {
		r.settle(id, device)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	state.Connected = r.has(id, device)
	if rival, contested := r.rival(id, device); export.Exclusive && contested {
		state.Rival = rival.describe()
	}
	return state, nil
}

// findExport describes a volume, or gives the name and the size of a snapshot. It
// does not open a volume, since that would make it busy for a moment.
func (r *roster) findExport(id string) (pool.VolumeInfo, error) {
	for _, v := range r.pool.Volumes() {
		if v.ID == id {
			return v, nil
		}
	}
	disk, err := r.pool.OpenDiskByID(id)
	if err != nil {
		return pool.VolumeInfo{}, err
	}
	size, err := disk.Size()
	return pool.VolumeInfo{Name: disk.Name(), SizeBytes: size}, errors.Join(err, disk.Close())
}
