package link

import (
	"context"
	"errors"
	"io"
	"time"
)

// A pool with no server is locked by whoever opens it. If each side opened its own first, two
// runs in opposite directions would each hold one pool and wait for the other. So the pool with
// the lesser token is opened first. The side that begins sends one byte when it is the turn of
// `dedupvol remote`, which answers with one once it has its pool.
const turn = "\n"

var errNotOpened = errors.New("the other pool was not opened")

// OpenBoth has both sides open their pools, one after the other. open does that for this side,
// and release closes its pool if that is open already.
func (p *Peer) OpenBoth(ctx context.Context, open, release func() error) error {
	first := release
	if p.ownFirst {
		first = open
	}
	if err := first(); err != nil {
		return err
	}
	err := p.within(ctx, p.limit, func() error {
		if _, err := io.WriteString(p.Out, turn); err != nil || awaitTurn(p.In) != nil {
			return errNotOpened // Finish adds why the other side has ended
		}
		return nil
	})
	if err != nil || p.ownFirst {
		return err
	}
	return open()
}

// Opened tells the side that began that `dedupvol remote` has its pool.
func (e Ends) Opened(ctx context.Context, limit time.Duration) error {
	return e.within(ctx, limit, func() error {
		_, err := io.WriteString(e.Out, turn)
		return err
	})
}

func awaitTurn(in io.Reader) error {
	got := make([]byte, len(turn))
	if _, err := io.ReadFull(in, got); err != nil || string(got) == turn {
		return err
	}
	return errors.New("the other side is not `dedupvol replicate`")
}
