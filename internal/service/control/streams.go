package control

import (
	"context"
	"fmt"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/content"
)

const (
	listOwners Op[DeviceRange, None] = "owners"
	diff       Op[Changes, None]     = "snapshot diff"
)

// Changes selects what differs between Since and Export, or all of Export if
// Since is zero.
type Changes struct {
	Export
	Since Export
	// ID and SinceID, if set, are what Identify gave for the two. The call fails if
	// a name has come to mean something else.
	ID, SinceID string
}

// Extent is some bytes of a volume or snapshot.
type Extent struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Owners calls each for every owner of a device's range.
func (c *Client) Owners(ctx context.Context, r DeviceRange, each func(pool.Owner) error) error {
	_, err := listOwners.stream(ctx, c, r, receiveItems(each))
	return err
}

// Diff calls each for every extent that has changed, in ascending order.
func (c *Client) Diff(ctx context.Context, changes Changes, each func(Extent) error) error {
	_, err := diff.stream(ctx, c, changes, receiveItems(each))
	return err
}

func receiveItems[T any](each func(T) error) streams {
	return streams{receive: func(f frame) error { return withPayload(f, each) }}
}

func (s *Service) registerStreams() {
	handle(s, listOwners, queries, func(c *call, r DeviceRange) (None, error) {
		return None{}, content.Each(c.ctx, s.pool.Owners(c.ctx, r.Name, r.Range), func(owner pool.Owner) error {
			return sendJSON(c.wire, frameItem, 0, owner)
		})
	})
	handle(s, diff, 0, s.diff)
	handle(s, readDisk, 0, func(c *call, changes Changes) (content.Copied, error) { return s.read(c, changes, false) })
	handle(s, salvageDisk, 0, func(c *call, changes Changes) (content.Copied, error) { return s.read(c, changes, true) })
	handle(s, importDisk, logged|uploads, s.importVolume)
}

// openPair opens changes.Export with open, and changes.Since if that is set. Their scans end with ctx.
func (s *Service) openPair(ctx context.Context, changes Changes, open func(Identity) (*pool.Disk, error)) (c content.Pair, err error) {
	if c.Disk, err = open(Identity{changes.Export, changes.ID}); err != nil {
		return c, err
	}
	c.Disk.ScanUntil(ctx)
	c.Size, err = c.Disk.Size()
	if err == nil && changes.Since != (Export{}) {
		if changes.SinceID == "" && changes.Since.Volume == changes.Volume && changes.Since.Snapshot != "" {
			// Both are then of one volume, even if it is renamed at this instant.
			c.Since, err = c.Disk.OpenSnapshot(changes.Since.Snapshot)
		} else {
			c.Since, err = s.open(Identity{changes.Since, changes.SinceID})
		}
		if err == nil {
			c.Since.ScanUntil(ctx)
			c.SinceSize, err = c.Since.Size()
		}
	}
	if err != nil {
		c.Close()
	}
	return c, err
}

func (s *Service) diff(c *call, changes Changes) (None, error) {
	if changes.Since == (Export{}) {
		return None{}, fmt.Errorf("%w: there is nothing to compare with", pool.ErrInvalid)
	}
	pair, err := s.openPair(c.ctx, changes, s.open)
	if err != nil {
		return None{}, err
	}
	defer pair.Close()
	var joined Extent
	flush := func() error {
		if joined.Length == 0 {
			return nil
		}
		return sendJSON(c.wire, frameItem, 0, joined)
	}
	err = content.Each(c.ctx, pair.Disk.Changed(pair.Since, 0, pair.Size), func(e pool.Extent) error {
		if e.Offset != joined.Offset+joined.Length {
			if err := flush(); err != nil {
				return err
			}
			joined = Extent{Offset: e.Offset}
		}
		joined.Length += e.Length
		return nil
	})
	if err != nil {
		return None{}, err
	}
	return None{}, flush()
}
