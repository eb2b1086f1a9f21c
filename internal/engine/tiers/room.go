package tiers

import (
	"dedupvol/allocator"
	"dedupvol/internal/engine/space"
)

// share is a part of the fast devices' room for data, in 48ths.
type share int64

// These are shares of free room.
const (
	// Demotion begins below lowShare, which is left for bursts of writes. Nothing is promoted into it.
	lowShare share = 12
	// Cold data goes down until ampleShare is free, warm data until urgentShare is, and pinned data
	// until lastShare is. Below urgentShare, demotion no longer gives way to clients.
	ampleShare, urgentShare, lastShare share = 16, 6, 3
	// batchShare is the most that one move takes. It fits between lowShare and ampleShare.
	batchShare share = 3
	wholeShare share = 48
)

// maxBatchSegments bounds the sources of one move.
const maxBatchSegments = 32

// Room is what the fast devices can hold of data that has all its fast copies, in bytes. The
// metadata that lies there and its reserve are left out.
type Room struct{ Capacity, Free int64 }

func (r Room) bytes(s share) int64 { return r.Capacity * int64(s) / int64(wholeShare) }

// below reports whether no more than a share is free.
func (r Room) below(s share) bool { return r.Free <= r.bytes(s) }

// FastRoom returns the present figures, which are zero in a pool of one class.
func (b *Balancer) FastRoom() Room {
	spread, l := b.env.Space.Spread(), b.env.Members.Layout()
	if !spread.Classes.Mixed() {
		return Room{}
	}
	reserve := b.env.Accounts.Reserves().MetadataBytes
	open, free := l.OpenByDevice(l.Fences, spread.Classes.IsFast), b.env.Space.FreeOn(spread.Classes.Fast)
	for id := range free {
		open[id] = max(0, open[id]-reserve-b.env.Blobs.Bytes(id)-b.env.Segments.SummaryCopyBytes(id))
		free[id] = min(open[id], max(0, free[id]-reserve))
	}
	copies := spread.Classes.FastCopies(allocator.FastTier, spread.Wanted)
	return Room{allocator.Replicable(open, copies), allocator.Replicable(free, copies)}
}

// slowFreeSegments returns how many more segments can go down.
func (b *Balancer) slowFreeSegments() int {
	spread := b.env.Space.Spread()
	copies := max(1, spread.Wanted-spread.Classes.FastCopies(allocator.SlowTier, spread.Wanted))
	return int(allocator.Replicable(b.env.Space.FreeOn(spread.Classes.Slow), copies) / b.env.Segments.SegmentBytes())
}

// fastFree returns the free bytes of the fullest fast device and of the emptiest.
func (b *Balancer) fastFree() (least, most int64) {
	least = allocator.MaxDeviceBytes
	for _, bytes := range b.env.Space.FreeOn(b.classes().Fast) {
		least, most = min(least, bytes), max(most, bytes)
	}
	return least, most
}

// batchSegments returns how many segments one move takes.
func (b *Balancer) batchSegments(r Room) int {
	return int(min(max(r.bytes(batchShare)/b.env.Segments.SegmentBytes(), 1), maxBatchSegments))
}

// keep is how many available segments all moves here leave. That is more than the cleaner
// wins back at a time, since its rebalancing could otherwise undo them for ever.
func (b *Balancer) keep() int {
	r := b.env.Accounts.Reserves()
	return r.Floor(space.Writing) + 2*r.CleanerSegments
}
