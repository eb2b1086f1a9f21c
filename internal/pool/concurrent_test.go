package pool

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"dedupvol/internal/engine/stores"
)

// client owns one volume and its snapshots, so that its model needs no lock.
type client struct {
	*rig
	random *rand.Rand
	volume string
	model  model
	serial int
	// doubt is the snapshot whose making or deleting a crash has cut short.
	doubt string
}

const clientSectors = 300 * blockSectors

func (c *client) compare(name string, loose bool) error {
	data := make([]byte, clientSectors*sectorBytes)
	d, err := c.OpenDisk(name)
	if err != nil {
		return err
	}
	_, err = d.ReadAt(data, 0)
	if err = errors.Join(err, d.Close()); err == nil {
		if err := c.model[name].observe(0, data, loose); err != nil {
			c.Errorf("%s: %v", name, err)
		}
	}
	return err
}

func (c *client) step(d *Disk) error {
	image, snapshots := c.model[c.volume], c.model.snapshots()
	first := c.random.IntN(clientSectors-200) &^ (c.random.IntN(2) * (blockSectors - 1))
	tokens := make([]token, blockSectors*(1+c.random.IntN(24)))
	switch n := c.random.IntN(40); {
	case n == 0 && len(snapshots) < 3:
		c.serial++
		c.doubt = fmt.Sprint(c.volume, "@s", c.serial)
		c.model[c.doubt] = image.copy()
		_, err := c.CreateSnapshot(c.volume, fmt.Sprint("s", c.serial))
		return c.settle(err)
	case n == 1 && len(snapshots) > 0:
		// A clone of it lives for a moment, which makes a zombie.
		c.doubt = snapshots[c.random.IntN(len(snapshots))]
		name, clone := c.doubt[len(c.volume)+1:], c.volume+"-clone"
		if err := errors.Join(c.Clone(c.volume, name, clone), c.DeleteSnapshot(c.volume, name)); err != nil {
			return err
		}
		c.model[clone] = c.model[c.doubt]
		delete(c.model, c.doubt)
		defer delete(c.model, clone)
		return c.settle(errors.Join(c.compare(clone, false), c.DeleteVolume(clone, false)))
	case n == 2:
		return c.compare(c.model.names()[c.random.IntN(len(c.model))], false)
	case n < 7:
		return c.settle(d.Sync())
	case n < 12:
		image.write(first, tokens)
		return d.WriteZeroes(int64(first)*sectorBytes, int64(len(tokens))*sectorBytes)
	}
	// All clients draw on one stock of content, so hits race with moves.
	base := (1 + c.random.IntN(3000)) * blockSectors
	for i := range tokens {
		tokens[i] = token(base + first%blockSectors + i)
	}
	image.write(first, tokens)
	_, err := d.WriteAt(render(tokens), int64(first)*sectorBytes)
	return err
}

func (c *client) settle(err error) error {
	if err == nil {
		c.doubt = ""
		c.model.flush()
	}
	return err
}

func (c *client) recover() {
	if _, err := c.catalog().Export(c.doubt); err != nil {
		delete(c.model, c.doubt)
	}
	if err := c.DeleteVolume(c.volume+"-clone", false); !errors.Is(err, ErrNotFound) {
		c.must(err)
	}
	for _, name := range c.model.names() {
		c.must(c.compare(name, name == c.volume))
	}
	c.must(c.settle(nil))
}

// maintain does one piece of an operator's work.
func maintain(ctx context.Context, r *rig, random *rand.Rand) (err error) {
	switch device := fmt.Sprint("dev", 1+random.IntN(3)); random.IntN(6) {
	case 0:
		_, err = r.GC(ctx, nil)
	case 1:
		_, err = r.Defrag(ctx, []string{"v0", "v1"}, nil)
	case 2:
		var report CheckReport
		if report, err = r.Check(ctx, false); len(report.Findings) > 0 && !r.machine.Down() {
			r.Errorf("check: %+v", report.Findings)
		}
	case 3:
		var report ScrubReport
		if report, err = r.Scrub(ctx, 0, nil); report.BadBlocks > 0 && !r.machine.Down() {
			r.Errorf("scrub: %+v", report)
		}
	default:
		if _, err = r.migrate(Migration{From: []string{device}}); err == nil {
			err = r.ReopenDevice(device)
		}
	}
	if errors.Is(err, ErrBusy) || errors.Is(err, ErrNoSpace) { // the other operator got there first
		return nil
	}
	return err
}

// TestEverythingAtOnce runs clients, two operators and the background work in
// parallel, and cuts the power under them. It is the race detector's test.
func TestEverythingAtOnce(t *testing.T) {
	r := newRig(t, Options{Background: true, CacheBytes: 16 << 10, Tuning: stores.Tuning{SegmentBytes: simSegmentBytes, StoreLimit: 256}}, 12*mib, 12*mib, 12*mib)
	var clients []*client
	for i := range uint64(3) {
		c := &client{rig: r, random: rand.New(rand.NewPCG(*seedFlag, i)), volume: fmt.Sprint("v", i)}
		c.model = model{c.volume: newImage(clientSectors)}
		r.must(r.CreateVolume(c.volume, clientSectors*sectorBytes))
		clients = append(clients, c)
	}
	rounds, random := *crashesFlag/80, rand.New(rand.NewPCG(*seedFlag, 9))
	if testing.Short() {
		rounds /= 3
	}
	var moved atomic.Uint64
	for round := 0; round < rounds && !t.Failed(); round++ {
		var group sync.WaitGroup
		untilCut := func(step func() error) {
			group.Go(func() {
				var err error
				for err == nil && !r.machine.Down() {
					err = step()
				}
				if !r.machine.Down() {
					t.Errorf("round %d: %v", round, err)
					r.machine.Cut()
				}
			})
		}
		for _, c := range clients {
			d, err := r.OpenDisk(c.volume)
			r.must(err)
			untilCut(func() error { return c.step(d) })
		}
		for range 2 {
			own := rand.New(rand.NewPCG(random.Uint64(), 0))
			untilCut(func() error { return maintain(t.Context(), r, own) })
		}
		r.machine.CutAfter(1 + random.IntN(4000))
		group.Wait()
		r.stores.Jobs.Stop()
		moved.Add(r.Counters().BytesRelocated)
		r.open()
		if _, err := r.WaitMigration(t.Context(), nil); !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrNoSpace) {
			r.must(err)
		}
		for _, d := range r.Devices() {
			r.must(r.ReopenDevice(d.Name))
		}
		for _, c := range clients {
			c.recover()
		}
	}
	if rounds > 0 && moved.Load() == 0 {
		t.Error("nothing was relocated")
	}
}
