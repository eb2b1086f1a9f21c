package core

import (
	"slices"
	"sync"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/datacache"
	"dedupvol/internal/store/segment"
)

// The kernel reads ahead in a device's order. Only the pool knows a volume's.

const (
	// scanBytes is how far a client must have read in sequence to count as scanning.
	scanBytes = 256 << 10
	// aheadChunkBytes is what one goroutine reads ahead.
	aheadChunkBytes = readBlocksAtOnce * block.Size
	// maxAheadBytes is the furthest that one client is read ahead of.
	maxAheadBytes = 8 << 20
	// aheadChunks and aheadRequests bound what all readahead has under way, so
	// that other reads do not queue behind much of it.
	aheadChunks, aheadRequests = 4, 16
)

// scan follows whether one client reads in sequence.
type scan struct {
	mu     sync.Mutex
	next   int64 // the end of its furthest read
	length int64 // of the sequence so far
	// active says that it has had to wait, so reading ahead pays.
	active bool
	ahead  int64   // how far that has been started
	chunks []chunk // in order, from the one that the client is in

	fragments     fragments // of the last unjudgedBytes
	unjudgedBytes int64
}

// chunk is a range that is being read ahead.
type chunk struct {
	off  int64
	done chan struct{}
}

// continues reports whether a read goes on with the sequence. Requests that are
// under way together can arrive a little out of order.
func (s *scan) continues(off, length int64) bool {
	slack := min(s.length, 16*length)
	return off == s.next || off >= s.next-slack && off <= s.next+slack
}

// beforeRead reports whether a read is part of a scan, and returns what it should wait for.
func (s *scan) beforeRead(off, length int64) (sequential bool, pending chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.chunks {
		if c.off < off+length && off < c.off+aheadChunkBytes && !isClosed(c.done) {
			pending = c.done
		}
	}
	return s.continues(off, length) && s.length+length >= scanBytes, pending
}

func isClosed(done chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// afterRead notes a read, and starts on what should follow it.
func (d *Disk) afterRead(off, length int64, got fetched) {
	s, c := &d.scan, d.core
	s.mu.Lock()
	if !s.continues(off, length) {
		d.endScan()
	}
	scattered := s.judge(off, length, got.fragments)
	if s.next, s.length = max(s.next, off+length), s.length+length; got.waited && !s.active && s.length >= scanBytes && s.length > length {
		s.active, s.ahead = true, s.next&^(aheadChunkBytes-1)
		c.scans.Add(1)
	}
	var started []chunk
	if s.active {
		s.chunks = slices.DeleteFunc(s.chunks, func(c chunk) bool { return isClosed(c.done) })
		end := min(s.next+min(2*s.length, c.aheadBytes()), d.size.Load())
		for s.ahead = max(s.ahead, s.next&^(aheadChunkBytes-1)); s.ahead < end; s.ahead += aheadChunkBytes {
			started = append(started, chunk{s.ahead, make(chan struct{})})
		}
		s.chunks = append(s.chunks, started...)
	}
	s.mu.Unlock()
	if scattered {
		d.noteScattered(off)
	}
	for _, next := range started {
		if work := func() { d.readAhead(next) }; !c.Jobs.Go(work) {
			work()
		}
	}
}

// judge adds a read to what is known of the layout. Each time that covers scanBytes,
// it reports whether they lie scattered. It is called with the scan's lock held.
func (s *scan) judge(off, length int64, read fragments) (scattered bool) {
	if off != s.next { // the read came out of order, so what lies before it is unknown
		s.fragments.last = read.first
	}
	s.fragments.extend(read)
	if s.unjudgedBytes += length; s.unjudgedBytes < scanBytes {
		return false
	}
	scattered = s.fragments.areShort()
	s.fragments, s.unjudgedBytes = fragments{}, 0
	return scattered
}

// endScan is called with the scan's lock held.
func (d *Disk) endScan() {
	s := &d.scan
	if s.active {
		d.core.scans.Add(-1)
	}
	s.next, s.length, s.active, s.chunks = 0, 0, false, nil
	s.fragments, s.unjudgedBytes = fragments{}, 0
}

// aheadBytes shares among the scans what the data cache can keep for them.
func (c *Core) aheadBytes() int64 {
	if c.dataCache() == nil {
		return maxAheadBytes
	}
	return min(maxAheadBytes, c.options.DataCacheBytes/6/int64(max(1, c.scans.Load())))
}

func (d *Disk) readAhead(next chunk) {
	defer close(next.done)
	c := d.core
	c.readingAhead <- struct{}{}
	defer func() { <-c.readingAhead }()
	if d.closed.Load() || c.Jobs.Context().Err() != nil {
		return
	}
	r := reads.Get().(*read)
	defer reads.Put(r)
	defer c.readers.enter().RUnlock()
	if d.mapBlocks(block.Offset(next.off/block.Size), r.refs[:], false) != nil {
		return // the client's own read reports it
	}
	cache := c.dataCache()
	if cache == nil {
		c.Log.PrefetchScattered(&r.gather, r.refs[:])
		return
	}
	var remote [readBlocksAtOnce]block.Ref
	for i, ref := range &r.refs {
		if !ref.IsHole() && !c.Log.Cached(ref.Address) {
			remote[i], r.refs[i] = ref, block.Ref{}
		}
	}
	c.Log.PrefetchScattered(&r.gather, r.refs[:])
	if c.aheadBytes() < aheadChunkBytes {
		return // the cache would drop the blocks before they are used
	}
	own := r.own[:]
	claim := c.fetches.claim(c.Log, cache, remote[:], own)
	defer claim.release(own)
	c.Log.Gather(&r.gather, own, segment.Fetch{Parallel: aheadRequests})
	for i, stored := range r.gather.Stored {
		if stored != nil { // it is verified when it is used
			cache.Put(own[i].Address, stored, datacache.Scanned)
		}
	}
}
