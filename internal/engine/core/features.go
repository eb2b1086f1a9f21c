package core

import (
	"slices"
	"sync/atomic"

	"dedupvol/internal/store/wire"
)

// features has those that this opening's journal may use. An Op that needs another first
// takes a checkpoint that announces it, so an older build refuses the pool before it could
// meet that Op. Each stays announced until the pool is closed.
type features struct {
	wanted    []wire.Feature                 // guarded by checkpoints
	announced atomic.Pointer[[]wire.Feature] // those of wanted that a durable checkpoint lists
}

func (f *features) allow(needed wire.Feature) bool {
	announced := f.announced.Load()
	return needed == "" || announced != nil && slices.Contains(*announced, needed)
}

// announce makes sure that the journal may use a feature, which may be "" for none.
func (c *Core) announce(needed wire.Feature) error {
	if c.features.allow(needed) {
		return nil
	}
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	wanted := append(slices.Clone(c.features.wanted), needed)
	c.features.wanted = wanted
	err := c.checkpointLocked(checkpointPlan{})
	if err == nil {
		c.features.announced.Store(&wanted)
	}
	return err
}
