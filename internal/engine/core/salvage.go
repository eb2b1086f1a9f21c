package core

import (
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/block"
)

// CheckMap reads the page of the block map that covers an offset, and returns
// where that page ends. If it fails, no block of the page can be read.
func (d *Disk) CheckMap(off int64) (end int64, err error) {
	var ref [1]block.Ref
	at := block.Offset(off / block.Size)
	return (blockmap.PageOf(at) + 1).First().Bytes(), d.core.Map.Read(d.ancestry, at, ref[:])
}
