package control

import (
	"context"
	"fmt"
	"iter"

	"dedupvol/internal/pool"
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
	handle(s, listOwners, 0, func(c *call, r DeviceRange) (None, error) {
		return None{}, each(c, s.pool.Owners(c.ctx, r.Name, r.Range), func(owner pool.Owner) error {
			return sendJSON(c.wire, frameItem, 0, owner)
		})
	})
	handle(s, diff, 0, s.diff)
	s.registerReads()
	handle(s, importDisk, logged|uploads, s.importVolume)
}

// each visits a sequence until an error or the call's end.
func each[T any](c *call, items iter.Seq2[T, error], visit func(T) error) error {
	for item, err := range items {
		if err == nil {
			err = c.ctx.Err()
		}
		if err == nil {
			err = visit(item)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// comparison is an open Changes.
type comparison struct {
	disk, since     *pool.Disk // since may be nil
	size, sinceSize int64
}

// sharedBytes is how far both disks reach.
func (c comparison) sharedBytes() int64 { return min(c.size, c.sinceSize) }

// changed yields where the two differ, as far as both reach.
func (c comparison) changed() extents {
	if c.since == nil {
		return only(pool.Extent{})
	}
	return c.disk.Changed(c.since, 0, c.sharedBytes())
}

// lacking yields all that a copy of since lacks to be a copy of disk. That includes
// everything past the end of since.
func (c comparison) lacking() extents {
	return concat(c.changed(), only(between(c.sharedBytes(), c.size)))
}

// compare opens two disks, whose scans end with ctx.
func (s *Service) compare(ctx context.Context, changes Changes) (c comparison, err error) {
	if c.disk, err = s.open(Identity{changes.Export, changes.ID}); err != nil {
		return c, err
	}
	c.disk.ScanUntil(ctx)
	c.size, err = c.disk.Size()
	if err == nil && changes.Since != (Export{}) {
		if changes.SinceID == "" && changes.Since.Volume == changes.Volume && changes.Since.Snapshot != "" {
			// Both are then of one volume, even if it is renamed at this instant.
			c.since, err = c.disk.OpenSnapshot(changes.Since.Snapshot)
		} else {
			c.since, err = s.open(Identity{changes.Since, changes.SinceID})
		}
		if err == nil {
			c.since.ScanUntil(ctx)
			c.sinceSize, err = c.since.Size()
		}
	}
	if err != nil {
		c.close()
	}
	return c, err
}

func (c comparison) close() {
	c.disk.Close()
	if c.since != nil {
		c.since.Close()
	}
}

func (s *Service) diff(c *call, changes Changes) (None, error) {
	if changes.Since == (Export{}) {
		return None{}, fmt.Errorf("%w: there is nothing to compare with", pool.ErrInvalid)
	}
	pair, err := s.compare(c.ctx, changes)
	if err != nil {
		return None{}, err
	}
	defer pair.close()
	var joined Extent
	flush := func() error {
		if joined.Length == 0 {
			return nil
		}
		return sendJSON(c.wire, frameItem, 0, joined)
	}
	err = each(c, pair.disk.Changed(pair.since, 0, pair.size), func(e pool.Extent) error {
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
