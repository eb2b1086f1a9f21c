// Package service is a client of the node's dedupvol server. It has its own copy of the few
// messages that it uses, because the driver and the server are upgraded apart, and so that
// neither module depends on the other. The driver's tests run it against the real server.
package service

import (
	"context"
	"encoding/json"
	"time"
)

// MaxVolumeBytes is the largest volume that a pool makes.
const MaxVolumeBytes = 1 << 50

// Client reaches the server of one pool. Its calls may run side by side.
type Client struct {
	Dir string // the pool directory
	// MaxPause is how long an attached device waits for a server that is away. 0 is the server's default.
	MaxPause time.Duration
}

// Volume is a volume of the pool.
type Volume struct {
	ID        string `json:"id"` // of its history of content; a rollback changes it
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
	// ReferencedBytes is 0 only if the whole volume reads as zeroes.
	ReferencedBytes int64     `json:"referenced_bytes"`
	ReadOnly        bool      `json:"read_only"`
	Replica         bool      `json:"replica"`
	ChargedBytes    int64     `json:"charged_bytes"`
	QuotaBytes      int64     `json:"quota_bytes"` // the most that may be charged, or 0
	Created         time.Time `json:"created"`
	Note            string    `json:"note"`
	// Seen is what Find saw. A deletion or a resize is refused if it no longer holds.
	Seen json.RawMessage `json:"seen"`
}

// Findings are some volumes, and the pool in which they were sought.
type Findings struct {
	PoolID  string   `json:"pool_id"`
	Volumes []Volume `json:"volumes"`
}

// Recipe describes a volume that the pool makes in one durable step.
type Recipe struct {
	Name      string `json:"volume"`
	SizeBytes int64  `json:"size_bytes"`
	Note      string `json:"note"`
	ReadOnly  bool   `json:"read_only"`
	// Source, if set, is the volume to clone, which must still have SourceNote.
	Source     string `json:"source"`
	SourceNote string `json:"source_note"`
}

// Attachment is a volume's block device on the node.
type Attachment struct {
	Device   string `json:"device"`
	VolumeID string `json:"id"`
	// Failure says why the device answers every request with an error, if it does.
	Failure string `json:"failure"`
}

// Condition says how full the pool is, and how well.
type Condition struct {
	CapacityBytes       int64    `json:"capacity_bytes"`
	WritableBytes       int64    `json:"writable_bytes"`
	ReclaimableBytes    int64    `json:"reclaimable_bytes"` // of deleted volumes, which are kept until a write needs their space
	UnderprotectedBytes int64    `json:"underprotected_bytes"`
	BadBlocks           int64    `json:"bad_blocks"`
	ReadOnly            bool     `json:"read_only"`
	Warnings            []string `json:"warnings"`
}

// AvailableBytes is how much can be written before the pool is full.
func (c Condition) AvailableBytes() int64 { return c.WritableBytes + c.ReclaimableBytes }

// query is the request of any operation on one volume.
type query struct {
	Volume          string          `json:"volume"`
	Seen            json.RawMessage `json:"seen,omitempty"`
	Recursive       bool            `json:"recursive,omitempty"`
	SizeBytes       int64           `json:"size_bytes,omitempty"`
	OldNote         string          `json:"old_note,omitempty"`
	Note            string          `json:"note,omitempty"`
	MaxPauseSeconds int64           `json:"max_pause_seconds,omitempty"`
}

// Find returns the volume of a name, or none.
func (c Client) Find(ctx context.Context, name string) (Findings, error) {
	return call[Findings](ctx, c, "volume find", query{Volume: name})
}

// List returns the volumes that have a note, by name.
func (c Client) List(ctx context.Context) (Findings, error) {
	return call[Findings](ctx, c, "volume list noted", none{})
}

// Make makes a volume.
func (c Client) Make(ctx context.Context, r Recipe) (Volume, error) {
	return call[Volume](ctx, c, "volume make", r)
}

// ReplaceNote gives a volume a new note, unless its note has changed since it was found.
func (c Client) ReplaceNote(ctx context.Context, v Volume, note string) error {
	_, err := call[none](ctx, c, "volume note", query{Volume: v.Name, OldNote: v.Note, Note: note})
	return err
}

// Resize gives a volume a new size, unless its size has changed since it was found.
func (c Client) Resize(ctx context.Context, v Volume, sizeBytes int64) error {
	_, err := call[none](ctx, c, "volume resize", query{Volume: v.Name, Seen: v.Seen, SizeBytes: sizeBytes})
	return err
}

// Delete deletes a volume with the pool's own snapshots of it, unless its name has come to mean another.
func (c Client) Delete(ctx context.Context, v Volume) error {
	_, err := call[none](ctx, c, "volume delete", query{Volume: v.Name, Seen: v.Seen, Recursive: true})
	return err
}

// Attach returns a volume's working device. The server connects one if there is none.
func (c Client) Attach(ctx context.Context, name string) (Attachment, error) {
	return call[Attachment](ctx, c, "volume attach", query{Volume: name, MaxPauseSeconds: int64(c.MaxPause / time.Second)})
}

// Detach flushes and disconnects a volume's devices, once any Attach that is under way has ended.
func (c Client) Detach(ctx context.Context, name string) error {
	_, err := call[none](ctx, c, "volume detach", query{Volume: name})
	return err
}

// Attachments returns a volume's devices, failed ones too.
func (c Client) Attachments(ctx context.Context, name string) ([]Attachment, error) {
	return call[[]Attachment](ctx, c, "volume attachments", query{Volume: name})
}

// Condition describes the pool.
func (c Client) Condition(ctx context.Context) (Condition, error) {
	return call[Condition](ctx, c, "pool condition", none{})
}
