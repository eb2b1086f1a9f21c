package server

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/metrics"
	"dedupvol/nbdserver"
)

// backend offers a pool's volumes and snapshots as exports.
type backend struct {
	pool    *pool.Pool
	roster  *roster
	figures *metrics.Metrics
}

// errNoPeer guards the methods that nbdserver.Backend demands. The server calls ListFor and
// OpenFor in their place, and only those apply the access rules.
var errNoPeer = errors.New("the client is unknown")

func (backend) List() ([]string, error)               { return nil, errNoPeer }
func (backend) Open(string) (nbdserver.Export, error) { return nil, errNoPeer }

// ListFor returns the volumes that a client may read, and then their snapshots.
func (b backend) ListFor(peer nbdserver.Peer) ([]string, error) {
	c, policy := credentialsOf(peer, b.roster.poolOwner), b.pool.Policy()
	names := b.roster.grantedVolumes(c, policy)
	for _, volume := range slices.Clone(names) {
		snapshots, _ := b.pool.Snapshots(volume) // none if it has just been deleted or renamed
		for _, snapshot := range snapshots {
			names = append(names, volume+"@"+snapshot.Name)
		}
	}
	return names, nil
}

// export is a disk with a dirty bitmap for each snapshot of its volume.
type export struct {
	*pool.Disk
	// bases are the snapshots whose bitmaps the client selected. They stay open, so
	// that none is deleted or made anew in the middle of a backup. Only negotiation
	// and Close change the map, and neither overlaps with a request.
	bases map[string]*pool.Disk
}

func newExport(disk *pool.Disk) *export { return &export{Disk: disk, bases: map[string]*pool.Disk{}} }

// The server finds these by assertion, so a slip would silently drop a feature.
var _ interface {
	nbdserver.Trimmer
	nbdserver.Zeroer
	nbdserver.Cacher
	nbdserver.ReadOnlyReporter
	nbdserver.TryReader
	nbdserver.BatchWriter
	nbdserver.Mapper
	nbdserver.DirtyTracker
	nbdserver.BitmapPinner
} = (*export)(nil)

func (e *export) DirtyBitmaps() []string {
	var names []string
	for _, snapshot := range e.Snapshots() {
		names = append(names, snapshot.Name)
	}
	return names
}

// PinDirtyBitmaps opens the snapshots that the bitmaps are named after. They are
// those of the export's own volume, whatever that is called by now.
func (e *export) PinDirtyBitmaps(bitmaps []string) (identity string, err error) {
	if err := e.closeBases(); err != nil || len(bitmaps) == 0 {
		return "", err
	}
	ids := []string{e.ID()}
	for _, name := range bitmaps {
		base, err := e.OpenSnapshot(name)
		if err != nil {
			return "", errors.Join(err, e.closeBases())
		}
		e.bases[name] = base
		ids = append(ids, base.ID())
	}
	return strings.Join(ids, " "), nil
}

func (e *export) Dirty(bitmap string, off, length int64) iter.Seq2[nbdserver.Extent, error] {
	base := e.bases[bitmap]
	if base == nil {
		return func(yield func(nbdserver.Extent, error) bool) {
			yield(nbdserver.Extent{}, fmt.Errorf("the dirty bitmap %q was not selected during negotiation", bitmap))
		}
	}
	return e.Changed(base, off, length)
}

func (e *export) closeBases() (err error) {
	for _, base := range e.bases {
		err = errors.Join(err, base.Close())
	}
	clear(e.bases)
	return err
}

func (e *export) Close() error { return errors.Join(e.Disk.Close(), e.closeBases()) }
