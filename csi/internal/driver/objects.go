package driver

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/service"
)

// note is what the driver keeps with each of its volumes, in the pool.
type note struct {
	Driver string `json:"driver"`
	Kind   kind   `json:"kind"`
	Name   string `json:"name"` // the orchestrator's
	// Source is the ID of the volume or snapshot that this was made from, if any.
	Source string `json:"source,omitempty"`
	// Formatting says that mkfs was begun and not seen to end. Nothing has been mounted since, so
	// the content is worthless, however much it looks like a file system. A clone inherits it.
	Formatting bool `json:"formatting,omitempty"`
	// Revision makes each note of a volume differ from all earlier ones, so that the pool refuses
	// a change that a killed driver had sent.
	Revision int `json:"revision,omitempty"`
}

func (n note) String() string {
	text, _ := json.Marshal(n) // its fields all have a JSON form
	return string(text)
}

// object is a CSI volume or snapshot.
type object struct {
	handle handle
	note   note
	volume service.Volume
}

// recognise reports whether a volume is the driver's. One that an operator has renamed no longer is.
func recognise(poolID string, v service.Volume) (object, bool) {
	var n note
	if json.Unmarshal([]byte(v.Note), &n) != nil || n.Driver != Name || n.Kind.nameInPool(n.Name) != poolName(v.Name) {
		return object{}, false
	}
	return object{handle{n.Kind, poolID, poolName(v.Name)}, n, v}, true
}

// The reasons why a volume or snapshot is not found.
var (
	errAbsent    = errors.New("the node's pool has none of that name")
	errForeign   = errors.New("the pool's volume of that name was not made by this driver")
	errOtherPool = errors.New("it is in another pool than this node's")
)

func isNotFound(err error) bool {
	return errors.Is(err, errAbsent) || errors.Is(err, errForeign) || errors.Is(err, errOtherPool)
}

// find looks a volume or snapshot up. A handle without a pool's ID means the node's pool, and
// the object that comes back has that ID even if it is absent.
func (d *Driver) find(ctx context.Context, h handle) (object, error) {
	findings, err := d.pool.Find(ctx, string(h.name))
	if err != nil {
		return object{}, err
	}
	if h.poolID == "" {
		h.poolID = findings.PoolID
	}
	switch {
	case h.poolID != findings.PoolID:
		err = errOtherPool
	case len(findings.Volumes) == 0:
		err = errAbsent
	default:
		if o, own := recognise(h.poolID, findings.Volumes[0]); own {
			return o, nil
		}
		err = errForeign
	}
	return object{handle: h}, fmt.Errorf("%s %s: %w", h.kind, h, err)
}

// lookUp finds a volume or snapshot by its ID.
func (d *Driver) lookUp(ctx context.Context, k kind, id string) (object, error) {
	h, err := k.parse(id)
	if err != nil {
		return object{}, err
	}
	return d.find(ctx, h)
}

// list returns the driver's volumes or snapshots, by their names in the pool.
func (d *Driver) list(ctx context.Context, k kind) (objects []object, err error) {
	findings, err := d.pool.List(ctx)
	for _, v := range findings.Volumes {
		if o, own := recognise(findings.PoolID, v); own && o.note.Kind == k {
			objects = append(objects, o)
		}
	}
	return objects, err
}

// findOrMake returns the volume or snapshot that has the note's name, whatever that was made
// from. If there is none, it makes one of the size and the source that plan gives.
func (d *Driver) findOrMake(ctx context.Context, n note, plan func(context.Context) (sizeBytes int64, source object, err error)) (object, error) {
	h := handle{kind: n.Kind, name: n.Kind.nameInPool(n.Name)}
	ctx, end, err := d.turns.take(ctx, h.name)
	if err != nil {
		return object{}, err
	}
	defer end()
	o, err := d.find(ctx, h)
	if errors.Is(err, errForeign) {
		return o, status.Errorf(codes.AlreadyExists, "the pool has a volume %s that this driver did not make", h.name)
	} else if !errors.Is(err, errAbsent) {
		return o, err
	}
	sizeBytes, source, err := plan(ctx)
	if err != nil {
		return o, err
	}
	n.Driver, n.Formatting = Name, source.note.Formatting
	o.note = n
	o.volume, err = d.pool.Make(ctx, service.Recipe{
		Name: string(h.name), SizeBytes: sizeBytes, Note: n.String(), ReadOnly: n.Kind == snapshotKind,
		Source: source.volume.Name, SourceNote: source.volume.Note,
	})
	switch service.CodeOf(err) {
	case service.Exists, service.InUse, service.Invalid:
		// The request of a killed driver has come in between, or the source has just changed.
		return o, status.Error(codes.Aborted, err.Error())
	case service.Failed: // a write has failed, so the volume may be there after the server's next start
		return o, status.Error(codes.Unavailable, err.Error())
	}
	return o, err
}

// findSource looks up the volume or snapshot to clone. If it is staged, all that was written to
// it so far is sent to the pool. It is not frozen, which a kill could leave it for good.
func (d *Driver) findSource(ctx context.Context, k kind, id string) (object, error) {
	source, err := d.lookUp(ctx, k, id)
	if err != nil {
		return source, err
	}
	u, err := d.usesOf(source.handle)
	if err != nil || u.Staging == nil {
		return source, err
	}
	_, err = d.stagedDevice(ctx, source, u)
	if errors.Is(err, errDeviceLost) { // what has reached the pool is all that there will be
		return source, nil
	} else if err != nil {
		return source, err
	}
	if err := d.machine.Flush(u.Staging.point()); errors.Is(err, fs.ErrNotExist) {
		return source, status.Errorf(codes.Aborted, "the source %s is being unstaged", id)
	} else if err != nil {
		return source, fmt.Errorf("flushing the source: %w", err)
	}
	return source, nil
}

// setFormatting durably changes note.Formatting.
func (d *Driver) setFormatting(ctx context.Context, o *object, formatting bool) error {
	n := o.note
	n.Formatting, n.Revision = formatting, n.Revision+1
	if err := d.pool.ReplaceNote(ctx, o.volume, n.String()); err != nil {
		return err
	}
	o.note, o.volume.Note = n, n.String()
	return nil
}

// remove deletes a volume or snapshot. One that is not there counts as deleted.
func (d *Driver) remove(ctx context.Context, k kind, id string) error {
	h, err := k.parse(id)
	if status.Code(err) == codes.NotFound {
		return nil
	} else if err != nil {
		return err
	}
	ctx, end, err := d.turns.take(ctx, h.name)
	if err != nil {
		return err
	}
	defer end()
	o, err := d.find(ctx, h)
	switch {
	case errors.Is(err, errOtherPool): // to call it deleted would leak it
		return status.Error(codes.FailedPrecondition, err.Error())
	case isNotFound(err):
		return nil
	case err != nil:
		return err
	}
	if k == volumeKind {
		if err := d.clearForDeletion(ctx, h); err != nil {
			return err
		}
	}
	switch err := d.pool.Delete(ctx, o.volume); service.CodeOf(err) {
	case service.NotFound:
		return nil
	case service.InUse, service.Held:
		return status.Error(codes.FailedPrecondition, err.Error())
	case service.Invalid: // a timer has just taken a snapshot of it
		return status.Error(codes.Aborted, err.Error())
	default:
		return err
	}
}

// clearForDeletion refuses a volume that is in use. Otherwise it takes away what a staging that was
// cut short, and never undone, has left.
func (d *Driver) clearForDeletion(ctx context.Context, h handle) error {
	u, err := d.usesOf(h)
	if err != nil {
		return err
	}
	if u.Staging != nil || len(u.Targets) > 0 {
		return status.Errorf(codes.FailedPrecondition, "volume %s is still staged or published", h)
	}
	devices, err := d.pool.Attachments(ctx, string(h.name))
	if err == nil && len(devices) > 0 {
		err = d.release(ctx, h)
	}
	if service.CodeOf(err) == service.Failed { // such as a device that an operator has mounted
		return status.Error(codes.FailedPrecondition, err.Error())
	} else if err != nil {
		return err
	}
	return d.record(h, uses{})
}
