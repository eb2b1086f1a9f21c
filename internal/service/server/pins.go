package server

import (
	"log/slog"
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
	path   string
	logger *slog.Logger

	mu      sync.Mutex
	present map[*session]pin
	cutOff  []pin // by the end of an earlier run
	frozen  bool  // the file stays as it is
}

func loadPins(dir pooldir.Dir, logger *slog.Logger) *pins {
	return &pins{path: dir.PinsFile(), logger: logger, present: map[*session]pin{}, cutOff: readNote[[]pin](dir.PinsFile())}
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

func (p *pins) add(s *session, added pin) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.present[s] = added
	p.cutOff = slices.DeleteFunc(p.cutOff, func(old pin) bool {
		return old.Client.Key == added.Client.Key && old.Name == added.Name || !old.Client.mayReturn()
	})
	p.save()
}

func (p *pins) remove(s *session) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, found := p.present[s]; found {
		delete(p.present, s)
		p.save()
	}
}

func (p *pins) freeze() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.frozen = true
}

func (p *pins) save() {
	if p.frozen {
		return
	}
	all := slices.Clone(p.cutOff)
	for _, present := range p.present {
		all = append(all, present)
	}
	if err := writeNote(p.path, all, len(all) == 0); err != nil {
		p.logger.Warn("cannot note what each QEMU has open, so after a restart it goes by the name alone", "error", err)
	}
}
