package blockmap

import "dedupvol/snapshot"

// cachedPageBytes is a page and its share of the cache's own tables.
const cachedPageBytes = PageBlocks*16 + 128

type cacheKey struct {
	version snapshot.Version
	page    Page
}

type cacheSlot struct {
	key  cacheKey
	refs *Refs
	used bool
}

// cache holds materialised pages, and evicts by the clock algorithm.
type cache struct {
	limit int
	index map[cacheKey]int32
	slots []cacheSlot
	hand  int
}

func newCache(bytes int64) cache {
	return cache{limit: int(max(1, bytes/cachedPageBytes)), index: map[cacheKey]int32{}}
}

func (c *cache) get(key cacheKey) *Refs {
	i, ok := c.index[key]
	if !ok {
		return nil
	}
	c.slots[i].used = true
	return c.slots[i].refs
}

// insert returns the page to fill for a key that is not cached.
func (c *cache) insert(key cacheKey) *Refs {
	i := len(c.slots)
	if i < c.limit {
		c.slots = append(c.slots, cacheSlot{refs: new(Refs)})
	} else {
		for ; c.slots[c.hand].used; c.hand = (c.hand + 1) % c.limit {
			c.slots[c.hand].used = false
		}
		i, c.hand = c.hand, (c.hand+1)%c.limit
		delete(c.index, c.slots[i].key)
	}
	c.slots[i].key, c.index[key] = key, int32(i)
	return c.slots[i].refs
}
