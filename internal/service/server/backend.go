package server

import (
	"errors"
	"iter"
	"strings"
	"sync"

	"dedupvol/internal/pool"
	"dedupvol/nbdserver"
)

// backend offers a pool's volumes and snapshots as exports.
type backend struct{ pool *pool.Pool }

func (b backend) List() ([]string, error) {
	var names []string
	for _, volume := range b.pool.Volumes() {
		names = append(names, volume.Name)
	}
	snapshots, err := b.pool.Snapshots("")
	for _, snapshot := range snapshots {
		names = append(names, snapshot.Volume+"@"+snapshot.Name)
	}
	return names, err
}

func (b backend) Open(name string) (nbdserver.Export, error) {
	disk, err := b.pool.OpenDisk(name)
	if err != nil {
		return nil, err
	}
	return &export{Disk: disk, pool: b.pool, bases: map[string]*pool.Disk{}}, nil
}

// export is a disk with a dirty bitmap for each snapshot of its volume.
type export struct {
	*pool.Disk
	pool *pool.Pool

	mu sync.Mutex
	// bases stay open from their first use, so that none is deleted, or made anew
	// under the same name, in the middle of a backup.
	bases map[string]*pool.Disk
}

// The server finds these by assertion, so a slip would silently drop a feature.
var _ interface {
	nbdserver.Trimmer
	nbdserver.Zeroer
	nbdserver.Cacher
	nbdserver.ReadOnlyReporter
	nbdserver.TryReader
	nbdserver.TryWriter
	nbdserver.Mapper
	nbdserver.DirtyTracker
} = (*export)(nil)

func (e *export) volume() string {
	volume, _, _ := strings.Cut(e.Name(), "@")
	return volume
}

func (e *export) Mapped(off, length int64) iter.Seq2[nbdserver.Extent, error] {
	return convert(e.Disk.Mapped(off, length))
}

func (e *export) DirtyBitmaps() []string {
	snapshots, _ := e.pool.Snapshots(e.volume()) // a volume that is gone has none
	names := make([]string, len(snapshots))
	for i, snapshot := range snapshots {
		names[i] = snapshot.Name
	}
	return names
}

func (e *export) Dirty(bitmap string, off, length int64) iter.Seq2[nbdserver.Extent, error] {
	base, err := e.base(bitmap)
	if err != nil {
		return func(yield func(nbdserver.Extent, error) bool) { yield(nbdserver.Extent{}, err) }
	}
	return convert(e.Changed(base, off, length))
}

func (e *export) base(snapshot string) (*pool.Disk, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.bases[snapshot] == nil {
		disk, err := e.pool.OpenDisk(e.volume() + "@" + snapshot)
		if err != nil {
			return nil, err
		}
		e.bases[snapshot] = disk
	}
	return e.bases[snapshot], nil
}

func (e *export) Close() error {
	err := e.Disk.Close()
	for _, base := range e.bases {
		err = errors.Join(err, base.Close())
	}
	return err
}

func convert(extents iter.Seq2[pool.Extent, error]) iter.Seq2[nbdserver.Extent, error] {
	return func(yield func(nbdserver.Extent, error) bool) {
		for extent, err := range extents {
			if !yield(nbdserver.Extent{Offset: extent.Offset, Length: extent.Length}, err) {
				return
			}
		}
	}
}
