package core

import (
	"cmp"
	"errors"
	"syscall"
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/segment"
)

// hasRoom reports whether the log may grow now. The caller holds writers if
// it is to act on the answer.
func (c *Core) hasRoom(why space.Purpose, overdraft bool) bool {
	return !c.closedCleanly.Load() && c.stores.Media.Err() == nil && !c.stores.Media.Full() && c.stores.Accounts.HasRoom(why, overdraft)
}

func (c *Core) mustWait(why space.Purpose) bool {
	return !c.hasRoom(why, false) || c.stores.Log.Congested() || c.Merger.Debt() > 0
}

// admit waits until the log may grow by some blocks, and does any checkpoint or cleaning
// that this needs. overdraft says that cleaning could not free enough, and that the
// change goes ahead out of the reserves. Before it refuses, it gives up the kept volumes, oldest first.
func (c *Core) admit(why space.Purpose, blocks int) (overdraft bool, err error) {
	if debt := c.Merger.Debt(); debt > 0 && why != space.Deleting {
		c.stores.Jobs.Sleep(time.Duration(min(debt*debt, 400)*blocks) * 250 * time.Nanosecond)
	}
	if c.stores.Accounts.Low() {
		c.SpaceIsLow()
	}
	var oldest *catalog.Volume // of the kept volumes, when cleaning began
	for !c.hasRoom(why, overdraft) && err == nil {
		switch {
		case c.stores.Media.Err() != nil:
			err = c.stores.Writable()
		case c.stores.Media.Full():
			err = c.appendFailed(syscall.ENOSPC)
		case c.closedCleanly.Load():
			err = c.markInUse()
		case c.stores.Accounts.StoreFull(why):
			if err = c.checkpointIf(func() bool { return c.stores.Accounts.StoreFull(why) }); err == nil {
				c.Merger.OfferMerges()
			}
		case overdraft && why != space.Deleting && cmp.Or(oldest, c.oldestKept()) != nil:
			overdraft, err = false, c.giveUpForSpace(oldest)
		case overdraft:
			c.counters.noSpace.Add(1)
			err = fault.Newf(syscall.ENOSPC, "the pool is full; delete snapshots or volumes, trim, or add a device")
			c.stores.Jobs.WarnRarely("refusing writes", err)
		default:
			var won bool
			oldest = c.oldestKept()
			won, err = c.maintenance.Reclaim(why)
			overdraft = !won
		}
	}
	return overdraft, err
}

// appendFailed explains why the log could not grow.
func (c *Core) appendFailed(err error) error {
	if errors.Is(err, syscall.ENOSPC) && !errors.Is(err, segment.ErrNoSegment) {
		c.counters.noSpace.Add(1)
		err = fault.Newf(syscall.ENOSPC, "the file system under a device file is full; free space there: %w", err)
		c.stores.Jobs.WarnRarely("refusing writes", err)
	}
	return err
}

// WriteMustWait reports whether a write would now have to wait for maintenance.
func (c *Core) WriteMustWait() bool { return !c.hasRoom(space.Writing, false) }
