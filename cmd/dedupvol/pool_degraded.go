package main

import (
	"errors"
	"io"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

// openDegraded opens a pool that has been refused, for the rest of a command that only reads.
func (in *invocation) openDegraded(refusal error) error {
	in.client.Options.Degraded = true
	if _, err := call(in, control.Locate, control.None{}); err != nil {
		return err
	}
	in.notef("the pool does not open whole, so it is read as it is, and nothing is written to it")
	if errors.Is(refusal, pool.ErrLeftBehind) {
		in.notef("warning: this is an older state of the pool: the devices that have the latest writes are missing")
	}
	return nil
}

// warnIfUnderprotected warns if some data still lacks copies. It follows commands that
// move data, which a user may take to have rebuilt the pool.
func (in *invocation) warnIfUnderprotected() {
	if status, err := call(in, control.Status, control.None{}); err == nil && status.UnderprotectedBytes > 0 {
		in.warnAll(status.Warnings)
	}
}

// listEvenIfIncomplete is perform for a listing. If a device is missing it opens the pool
// degraded, so that the user can see what there is to salvage.
func listEvenIfIncomplete[Q, R any](in *invocation, op control.Op[Q, R], request Q, text func(io.Writer, R)) error {
	err := perform(in, op, request, text)
	if errors.Is(err, pool.ErrIncomplete) && in.openDegraded(err) == nil {
		return perform(in, op, request, text)
	}
	return err
}
