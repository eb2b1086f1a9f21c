package core

import (
	"errors"

	"dedupvol/internal/engine/audit"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/wire"
)

// RecordCommand adds an entry to the history of commands and makes it durable: one journal
// record and one sync. Like a deletion it may use the reserves, so that a full pool still
// shows who deleted from it.
func (c *Core) RecordCommand(e audit.Entry) error {
	for {
		if err := c.stores.Owned(); err != nil {
			return err
		}
		overdraft, err := c.admit(space.Deleting, 1)
		if err == nil {
			err = c.tryRecord(e, overdraft)
		}
		if err == nil {
			return c.sync()
		}
		if !errors.Is(err, errAgain) {
			return err
		}
	}
}

// noteCommand notes work for the next checkpoint that, unlike a change, leaves the space figures exact.
func (c *Core) noteCommand() {
	if c.stores.Accounts.AddPending(opWeight); c.stores.Accounts.CheckpointDue() {
		c.tasks.checkpoint.Raise()
	}
}

func (c *Core) tryRecord(e audit.Entry, overdraft bool) error {
	c.writers.Lock()
	defer c.writers.Unlock()
	c.stores.Log.AwaitRoom()
	if !c.hasRoom(space.Deleting, overdraft) {
		return errAgain
	}
	e.Time = c.stores.Jobs.Now().UTC()
	e = c.stores.Commands.Next(e)
	w := wire.Writer{Data: []byte{byte(commandKind)}}
	w.Fields(e.Fields)
	return c.appendFailed(c.stores.Log.AppendRecord(w.Data, func() error {
		c.stores.Commands.Add(e)
		c.noteCommand()
		return nil
	}))
}
