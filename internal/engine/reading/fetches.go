package reading

import (
	"slices"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/datacache"
	"dedupvol/internal/store/segment"
)

// fetches lists the blocks that are on their way into the data cache, so that
// clones which ask for one at the same time fetch it once.
//
// A read releases its own claim before it waits for others, so no two wait for each other.
type fetches struct {
	mu     sync.Mutex
	blocks map[allocator.Address]chan struct{} // closed when the claim is released
}

// claim is one read's share of the fetches.
type claim struct {
	fetches  *fetches
	done     chan struct{} // nil if it has no blocks
	others   []chan struct{}
	leftSome bool // some blocks were left to others
}

// claim moves from wanted to own the blocks that the caller is to fetch. The rest
// are being fetched by others, or have just been.
func (f *fetches) claim(log *segment.Log, cache *datacache.Cache, wanted, own []block.Ref) claim {
	c := claim{fetches: f}
	clear(own)
	for i, ref := range wanted {
		if !ref.IsHole() && log.Cached(ref.Address) { // the kernel joins such reads
			own[i], wanted[i] = ref, block.Ref{}
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for i, ref := range wanted {
		if ref.IsHole() {
			continue
		}
		switch other := f.blocks[ref.Address]; {
		case other != nil && other != c.done:
			if c.leftSome = true; !slices.Contains(c.others, other) {
				c.others = append(c.others, other)
			}
		case other == nil && cache.Has(ref.Address):
			c.leftSome = true
		default:
			if c.done == nil {
				c.done = make(chan struct{})
			}
			f.blocks[ref.Address], own[i], wanted[i] = c.done, ref, block.Ref{}
		}
	}
	return c
}

// release is called once the claim's own blocks are in the cache, or have failed.
func (c *claim) release(own []block.Ref) {
	if c.done == nil {
		return
	}
	c.fetches.mu.Lock()
	defer c.fetches.mu.Unlock()
	for _, ref := range own {
		if c.fetches.blocks[ref.Address] == c.done {
			delete(c.fetches.blocks, ref.Address)
		}
	}
	close(c.done)
}

func (c *claim) awaitOthers() {
	for _, done := range c.others {
		<-done
	}
}
