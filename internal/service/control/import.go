package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"dedupvol/internal/pool"
)

const importDisk Op[NewImport, pool.VolumeInfo] = "volume import"

// NewImport describes the volume that an import makes.
type NewImport struct {
	Export
	QuotaBytes *int64 `json:"quota_bytes,omitempty"`
}

var errHungUp = errors.New("the server ended the upload")

// Source passes the data of a new volume to write, and returns its size.
type Source func(write func(p []byte, off int64) error) (sizeBytes int64, err error)

// Import makes a volume of what source gives. The volume appears whole or not
// at all.
func (c *Client) Import(ctx context.Context, v NewImport, source Source) (pool.VolumeInfo, error) {
	return importDisk.stream(ctx, c, v, streams{upload: func(w *wire) error {
		// A refusal of the name comes before any of the source is read.
		if ready, err := w.in.Peek(1); err != nil || frameKind(ready[0]) == frameReply {
			return errHungUp
		}
		hungUp := false
		size, err := source(func(p []byte, off int64) error {
			if hungUp = hungUp || w.send(frame{frameData, off, p}) != nil; hungUp {
				return errHungUp
			}
			return nil
		})
		if hungUp || err == nil && w.send(frame{kind: frameEnd, number: size}) != nil {
			return errHungUp
		}
		return err
	}})
}

func (s *Service) importVolume(c *call, v NewImport) (pool.VolumeInfo, error) {
	disk, err := s.pool.StageVolume(v.Volume, pool.MaxVolumeBytes, *cmp.Or(v.QuotaBytes, new(int64)))
	if err != nil {
		return pool.VolumeInfo{}, err
	}
	err = errors.Join(receiveVolume(c, disk), disk.Close())
	return s.volumeInfo(v.Volume), err
}

func receiveVolume(c *call, disk *pool.Disk) error {
	if err := sendJSON(c.wire, frameProgress, 0, 0); err != nil {
		return err
	}
	for {
		f, err := c.wire.receive()
		switch {
		case err != nil || c.ctx.Err() != nil:
			return fmt.Errorf("the import was broken off: %w", context.Canceled)
		case f.kind == frameEnd:
			return disk.Publish(f.number)
		case f.kind != frameData:
			return fmt.Errorf("%w: a message of kind %d in an import", pool.ErrInvalid, f.kind)
		}
		if _, err := disk.WriteAt(f.payload, f.number); err != nil {
			return err
		}
	}
}
