package control

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"path"
	"slices"
	"strings"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
)

// The operations on many volumes or snapshots at once.
const (
	// SnapshotAll takes a snapshot of each selected volume, all at one instant.
	SnapshotAll     Op[FleetSnapshot, []pool.SnapshotInfo] = "snapshot create all"
	deleteSnapshots Op[identities, []*remoteError]         = "snapshot delete several"
)

// Glob is a shell pattern for a name. The empty one matches every name.
type Glob string

// Valid reports whether g is well formed, and could match a name.
func (g Glob) Valid() bool {
	_, err := path.Match(g.inGoSyntax(), "")
	return err == nil && !strings.ContainsAny(string(g), "@/") && !strings.Contains(string(g), "[:")
}

// Matches reports whether a name fits g.
func (g Glob) Matches(name string) bool {
	fits, _ := path.Match(g.inGoSyntax(), name) // a malformed pattern matches nothing
	return fits
}

// Shells write a negated class with !, and Go with ^.
func (g Glob) inGoSyntax() string { return strings.ReplaceAll(cmp.Or(string(g), "*"), "[!", "[^") }

// Select returns the volumes whose names fit g. A pattern that fits none is an error, since
// a timer with a mistyped one would otherwise seem to work.
func (g Glob) Select(volumes []pool.VolumeInfo) ([]pool.VolumeInfo, error) {
	volumes = slices.DeleteFunc(volumes, func(v pool.VolumeInfo) bool { return !g.Matches(v.Name) })
	if len(volumes) == 0 && g != "" {
		return nil, fault.Newf(pool.ErrNotFound, "no volume matches %q (see `dedupvol volume list`)", g)
	}
	return volumes, nil
}

// FleetSnapshot selects volumes, and names their snapshots. An empty name becomes the time.
type FleetSnapshot struct {
	Volumes Glob   `json:"volumes"`
	Name    string `json:"snapshot"`
}

// Choose returns the snapshots to take. It passes over replicas, which get theirs from their source.
func (f FleetSnapshot) Choose(volumes []pool.VolumeInfo) (names []pool.SnapshotName, err error) {
	volumes, err = f.Volumes.Select(volumes)
	for _, v := range volumes {
		if !v.Replica {
			names = append(names, pool.SnapshotName{Volume: v.Name, Name: f.Name})
		}
	}
	return names, err
}

func (s *Service) snapshotAll(c *call, f FleetSnapshot) ([]pool.SnapshotInfo, error) {
	for {
		names, err := f.Choose(s.pool.Volumes())
		if len(names) == 0 {
			return []pool.SnapshotInfo{}, err
		}
		// If a volume was deleted or renamed since the listing, choose again.
		if made, err := s.pool.CreateSnapshots(names); !errors.Is(err, pool.ErrNotFound) || c.ctx.Err() != nil {
			return made, err
		}
	}
}

type identities struct {
	List []Identity `json:"snapshots"`
}

// summary has the count first, since the history cuts a long list.
func (i identities) summary() []slog.Attr {
	names := make([]string, len(i.List))
	for n, s := range i.List {
		names[n] = s.String()
	}
	return []slog.Attr{slog.Int("count", len(names)), slog.String("snapshots", strings.Join(names, ","))}
}

// DeleteSnapshots deletes snapshots in order, with one sync for all. It returns an outcome
// for each that it came to: nil, or why that one was refused. Any other failure ends it.
func (c *Client) DeleteSnapshots(ctx context.Context, doomed []Identity) (outcomes []error, err error) {
	remote, err := deleteSnapshots.Call(ctx, c, identities{doomed}, nil)
	for _, refusal := range remote {
		if outcomes = append(outcomes, nil); refusal != nil {
			outcomes[len(outcomes)-1] = refusal
		}
	}
	if !isUnknownOp(err) {
		return outcomes, err
	}
	for _, meant := range doomed { // the server is of an older release
		_, err := DeleteSnapshot.Call(ctx, c, meant, nil)
		if err != nil && !pool.IsRefusal(err) {
			return outcomes, err
		}
		outcomes = append(outcomes, err)
	}
	return outcomes, nil
}

func (s *Service) deleteSnapshots(c *call, doomed identities) (remote []*remoteError, err error) {
	list := make([]pool.SeenSnapshot, len(doomed.List))
	for i, meant := range doomed.List {
		list[i] = pool.SeenSnapshot{Volume: meant.Volume, Name: meant.Snapshot, ID: meant.ID}
	}
	s.removing.Lock()
	defer s.removing.Unlock()
	outcomes, err := s.pool.DeleteSnapshots(c.ctx, list)
	for _, outcome := range outcomes {
		remote = append(remote, toRemote(outcome))
	}
	return remote, err
}
