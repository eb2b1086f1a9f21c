package server

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"dedupvol/internal/service/pooldir"
)

// pin is what an export name meant when a QEMU opened it.
type pin struct {
	Client     client
	Name       string
	ID         string
	Continuity string
}

// pins gives a QEMU on this host the safety of an attached device. It reconnects
// by name and never tells its guest, so after a restart of the server that name
// must lead to the content that it had, or be refused. Other programs are not
// pinned: when they connect again, they know it.
type pins struct {
	note   pooldir.Note[[]pin]
	logger *slog.Logger

	mu      sync.Mutex
	present map[*session]pin
	cutOff  []pin // by the end of an earlier run
	frozen  bool  // the file stays as it is
}

func loadPins(lock *pooldir.Lock, logger *slog.Logger) (*pins, error) {
	note := pooldir.Note[[]pin]{Lock: lock, Name: pooldir.PinsNote}
	cutOff, err := note.Read()
	return &pins{note: note, logger: logger, present: map[*session]pin{}, cutOff: cutOff}, err
}

// awaited returns what a name meant to a client that was cut off from it.
func (p *pins) awaited(c client, name string) (pin, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, old := range p.cutOff {
		if old.Client.Key == c.Key && old.Name == name {
			return old, true
		}
	}
	return pin{}, false
}

// add notes a pin, and changes nothing if it cannot.
func (p *pins) add(s *session, added pin) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.present[s] = added
	cutOff := slices.DeleteFunc(slices.Clone(p.cutOff), func(old pin) bool {
		return old.Client.Key == added.Client.Key && old.Name == added.Name || !old.Client.mayReturn()
	})
	// A client that comes back is in the note already, so a full disk does not keep it out.
	if err := p.save(cutOff); err != nil && !slices.Contains(p.cutOff, added) {
		delete(p.present, s)
		return fmt.Errorf("noting what a QEMU has open: %w", err)
	}
	p.cutOff = cutOff
	return nil
}

func (p *pins) remove(s *session) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, found := p.present[s]; found {
		delete(p.present, s)
		if err := p.save(p.cutOff); err != nil {
			p.logger.Warn("after a restart, a QEMU will be held to a disk that it has closed", "error", err)
		}
	}
}

func (p *pins) freeze() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.frozen = true
}

// save notes the present pins, and those given.
func (p *pins) save(cutOff []pin) error {
	if p.frozen {
		return nil
	}
	all := slices.AppendSeq(slices.Clone(cutOff), maps.Values(p.present))
	return p.note.Write(all, len(all) == 0)
}
