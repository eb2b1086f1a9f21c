package reading

import (
	"slices"
	"sync"

	"dedupvol/internal/engine/heat"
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
	// Slow devices answer reads of at least longReadBytes in their own order, so those may end as
	// far as slowSlackBytes from their place in the sequence.
	longReadBytes, slowSlackBytes = 128 << 10, 16 << 20
)

// scan follows whether one client reads in sequence.
type scan struct {
	mu     sync.Mutex
	next   int64 // the end of its furthest read
	length int64 // of the sequence so far
	// active says that it has had to wait, so reading ahead pays.
	active  bool
	ahead   int64   // how far that has been started
	chunks  []chunk // in order, from the one that the client is in
	pattern heat.Pattern
	seeks   bool // its last long read went to a slow device
}

// chunk is a range that is being read ahead.
type chunk struct {
	off   int64
	done  chan struct{}
	seeks bool // it is likely to lie on a slow device, which puts requests in order itself
}

// continues reports whether a read goes on with the sequence. Requests that are
// under way together can arrive a little out of order.
func (s *scan) continues(off, length int64) bool {
	slack := min(s.length, 16*length)
	if s.seeks && length >= longReadBytes {
		slack = slowSlackBytes
	}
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
func (st *Stream) afterRead(off, length int64, got fetched) {
	s, rd := &st.scan, st.reader
	seeks := length >= longReadBytes && got.waited && !got.first.IsHole() && rd.Log.Seeks(got.first.Address)
	s.mu.Lock()
	if length >= longReadBytes && got.waited {
		s.seeks = seeks
	}
	if !s.continues(off, length) {
		st.endScan()
	}
	if rd.Heat.Counting() && s.pattern.Revisits(off) && s.length < scanBytes && !got.first.IsHole() {
		rd.Heat.Note(got.first.Address)
	}
	st.tracker.NoteRead(off, length, got.fragments, off == s.next)
	if s.next, s.length = max(s.next, off+length), s.length+length; got.waited && !s.active && s.length >= scanBytes && s.length > length {
		s.active, s.ahead = true, s.next&^(aheadChunkBytes-1)
		rd.scans.Add(1)
	}
	var started []chunk
	if s.active {
		s.chunks = slices.DeleteFunc(s.chunks, func(c chunk) bool { return isClosed(c.done) })
		end := min(s.aheadEnd(rd.aheadBytes()), st.size.Load())
		for s.ahead = max(s.ahead, s.next&^(aheadChunkBytes-1)); s.ahead < end; s.ahead += aheadChunkBytes {
			started = append(started, chunk{s.ahead, make(chan struct{}), s.seeks})
		}
		s.chunks = append(s.chunks, started...)
	}
	s.mu.Unlock()
	for _, next := range started {
		if work := func() { st.readAhead(next) }; !rd.Jobs.Go(work) {
			work()
		}
	}
}

// aheadEnd returns where reading ahead is to end for now, given how far it usually may go. On slow
// devices it goes twice as far, and in bursts: each is then put in order, and costs one seek.
func (s *scan) aheadEnd(limit int64) int64 {
	if !s.seeks {
		return s.next + min(2*s.length, limit)
	}
	if window := min(2*s.length, 2*limit); s.ahead-s.next <= window/2 {
		return s.next + window
	}
	return s.ahead
}

// endScan is called with the scan's lock held.
func (st *Stream) endScan() {
	s := &st.scan
	if s.active {
		st.reader.scans.Add(-1)
	}
	s.next, s.length, s.active, s.chunks = 0, 0, false, nil
	st.tracker.EndScan()
}

// aheadBytes shares among the scans what the data cache can keep for them.
func (rd *Reader) aheadBytes() int64 {
	if rd.dataCache() == nil {
		return maxAheadBytes
	}
	return min(maxAheadBytes, rd.CacheBytes/6/int64(max(1, rd.scans.Load())))
}

func (st *Stream) readAhead(next chunk) {
	defer close(next.done)
	rd := st.reader
	if !next.seeks {
		rd.readingAhead <- struct{}{}
		defer func() { <-rd.readingAhead }()
	}
	if st.closed.Load() || rd.Jobs.Context().Err() != nil {
		return
	}
	r := reads.Get().(*read)
	defer reads.Put(r)
	defer rd.epochs.enter().RUnlock()
	if st.mapBlocks(block.Offset(next.off/block.Size), r.refs[:], false) != nil {
		return // the client's own read reports it
	}
	cache := rd.dataCache()
	if cache == nil {
		rd.Log.PrefetchScattered(&r.gather, r.refs[:])
		return
	}
	var remote [readBlocksAtOnce]block.Ref
	for i, ref := range &r.refs {
		if !ref.IsHole() && !rd.Log.Cached(ref.Address) {
			remote[i], r.refs[i] = ref, block.Ref{}
		}
	}
	rd.Log.PrefetchScattered(&r.gather, r.refs[:])
	if rd.aheadBytes() < aheadChunkBytes {
		return // the cache would drop the blocks before they are used
	}
	own := r.own[:]
	claim := rd.fetches.claim(rd.Log, cache, remote[:], own)
	defer claim.release(own)
	rd.Log.Gather(&r.gather, own, segment.Fetch{Parallel: aheadRequests})
	for i, stored := range r.gather.Stored {
		if stored != nil { // it is verified when it is used
			cache.Put(own[i].Address, stored, datacache.Scanned)
		}
	}
}
