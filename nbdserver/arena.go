package nbdserver

import (
	"github.com/bits-and-blooms/bitset"
	"golang.org/x/sys/unix"
)

// arena hands out buffers from one mapping outside the Go heap, which makes its
// size a hard bound and leaves no garbage. It takes the lowest free run of pages,
// so the same few stay hot in the CPU's caches and the rest never become resident.
// The zero value is an arena with no room. It is not safe for concurrent use.
type arena struct {
	memory       []byte
	taken        *bitset.BitSet // one bit for each page of blockBytes
	usedBytes    int
	touchedBytes int
}

func mapArena(size int) (arena, error) {
	pages := pagesFor(size)
	memory, err := unix.Mmap(-1, 0, int(pages)*blockBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return arena{}, err
	}
	_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // only speed depends on it
	return arena{memory: memory, taken: bitset.New(pages)}, nil
}

// unmap returns the memory to the system. No buffer may be in use.
func (a *arena) unmap() {
	if a.memory != nil {
		_ = unix.Munmap(a.memory) // cannot fail for a whole mapping
	}
	*a = arena{}
}

func pagesFor(size int) uint { return uint(size+blockBytes-1) / blockBytes }

// take returns size bytes and the page at which they start, or nil.
func (a *arena) take(size int) (buffer []byte, page uint) {
	if a.memory == nil {
		return nil, 0
	}
	pages := pagesFor(size)
	for {
		start, found := a.taken.NextClear(page)
		if !found || start+pages > a.taken.Len() {
			return nil, 0
		}
		if page, found = a.taken.NextSet(start); found && page < start+pages {
			continue
		}
		a.taken.FlipRange(start, start+pages)
		a.usedBytes += int(pages) * blockBytes
		a.touchedBytes = max(a.touchedBytes, int(start+pages)*blockBytes)
		return a.memory[start*blockBytes:][:size:size], start
	}
}

func (a *arena) give(buffer []byte, page uint) {
	pages := pagesFor(len(buffer))
	a.taken.FlipRange(page, page+pages)
	a.usedBytes -= int(pages) * blockBytes
}
