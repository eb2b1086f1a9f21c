// Package send copies a snapshot, or its changes since a base, to an export of any
// NBD server.
//
// A send has two halves, which may be in different processes. The [Source] has the
// pool open, and says what the target must hold and what to write there. The [Target]
// has the NBD connection, and compares and writes.
//
//   - Nothing is written unless every comparison before it has passed.
//   - A send that was cut short can be repeated, or followed by another from the same base.
//   - The [Log] of earlier sends is never taken as proof of what a target holds.
package send

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/content"
)

// Options say how a send checks its target.
type Options struct {
	Doubts Doubts
	// Verify compares the whole target with the snapshot afterwards.
	Verify bool
}

// Doubts are what earlier sends suggest that a target holds, if not the base. They
// only add to what is compared or written, so a wrong one costs time and nothing else.
type Doubts struct {
	// IDs are snapshots of which the target may hold the whole or a part.
	IDs []string
	// Unfinished are those among IDs whose send from this same base was cut short.
	Unfinished []string
	// Anything means that the target's content is unknown.
	Anything bool
	// Landmarks are offsets at which the target's past contents differed.
	Landmarks []int64
}

// Stage is a part of a send. They come in this order; some may be left out.
type Stage string

// The stages.
const (
	Probing       Stage = "probing"   // chosen blocks are compared with the base
	ComparingBase Stage = "comparing" // all that will not be written is compared with the base
	Writing       Stage = "writing"
	Written       Stage = "written" // all is written and flushed
	Verifying     Stage = "verifying"
)

// Milestone is the beginning of a stage.
type Milestone struct {
	Stage Stage
	// Landmarks come with Writing: the first and the last block that will change.
	Landmarks []int64
	// Mending comes with Writing: the unfinished snapshots whose blocks will be overwritten.
	Mending []string
}

// Expectation is what a target must hold at an offset. Each sector may hold its
// part of Other or of an Unfinished in place of Data, as a send that was cut short leaves it.
type Expectation struct {
	Offset     int64
	Data       []byte
	Other      []byte   `json:",omitempty"`
	Unfinished [][]byte `json:",omitempty"`
}

// mismatch returns the offset in found of the first sector that e does not allow, or -1.
func (e Expectation) mismatch(found []byte) int {
	allowed := append([][]byte{e.Data, e.Other}, e.Unfinished...)
	for at := 0; at < len(found); at += sectorBytes {
		sector := found[at:min(at+sectorBytes, len(found))]
		if !slices.ContainsFunc(allowed, func(p []byte) bool { return len(p) > at && bytes.HasPrefix(p[at:], sector) }) {
			return at
		}
	}
	return -1
}

// Receiver takes the steps of a send. In the stage Writing it writes the data and the
// zeroes, and in the others it compares them with the target. Any call may return
// before its work is done, and a later one report the failure.
type Receiver interface {
	content.Sink
	// Enter completes the present stage, and begins the next.
	Enter(Milestone) error
	// Expect fails unless the target holds e. It may keep e.
	Expect(e Expectation) error
}

// Source is the snapshot to send, with its base if the send is incremental.
type Source struct {
	content.Pair
	Pool *pool.Pool
	// Peeking is held while the check of the base briefly has another export open.
	Peeking  sync.Locker
	Progress pool.Progress
}

// Send brings a target to the snapshot's content. If there is a base, it first checks
// that the target holds that.
func (s Source) Send(ctx context.Context, to Receiver, o Options) (copied content.Copied, err error) {
	if err := to.Begin(s.Size); err != nil {
		return copied, err
	}
	writing, spans := Milestone{Stage: Writing}, s.Lacking()
	if s.Since != nil {
		check := baseCheck{Source: s, ctx: ctx, to: to, probes: map[int64]bool{}}
		check.unfinished = s.openUnfinished(ctx, o.Doubts.Unfinished)
		for _, u := range check.unfinished {
			defer u.Close()
			writing.Mending = append(writing.Mending, u.ID())
		}
		if writing.Landmarks, err = check.run(o.Doubts); err != nil {
			return copied, err
		}
		spans = content.Concat(check.toWrite(), content.Only(content.Between(s.SharedBytes(), s.Size)))
	}
	if copied, err = s.stage(ctx, to, writing, spans); err == nil {
		err = to.Enter(Milestone{Stage: Written})
	}
	if err == nil && o.Verify {
		_, err = s.stage(ctx, to, Milestone{Stage: Verifying}, content.Only(content.Between(0, s.Size)))
	}
	return copied, err
}

// stage begins a stage, and passes it some parts of the snapshot.
func (s Source) stage(ctx context.Context, to Receiver, m Milestone, spans content.Extents) (content.Copied, error) {
	if err := to.Enter(m); err != nil {
		return content.Copied{}, err
	}
	return content.Reader{Disk: s.Disk, Sink: to, Progress: s.Progress}.Copy(ctx, spans)
}
