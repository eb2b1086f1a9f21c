package control

import (
	"slices"
	"strings"

	"dedupvol/internal/service/pooldir"
)

// The operations on the list of what is attached at every boot. The list holds
// names, so that it outlasts a rollback, and follows renames.
const (
	AddAtBoot Op[pooldir.BootEntry, None] = "attach at boot"
	// RemoveAtBoot reports whether the export was listed.
	RemoveAtBoot Op[Export, bool] = "detach at boot"
	// ListAtBoot is for an encrypted pool, whose list is sealed.
	ListAtBoot Op[None, []pooldir.BootEntry] = "list at boot"
)

func (s *Service) registerBoot() {
	handle(s, ListAtBoot, 0, func(*call, None) ([]pooldir.BootEntry, error) { return s.lock.BootEntries() })
	handle(s, AddAtBoot, logged|outside, func(_ *call, added pooldir.BootEntry) (None, error) {
		_, err := s.editBootEntries(func(entries []pooldir.BootEntry) []pooldir.BootEntry {
			return append(withoutExport(entries, added.Export), added)
		})
		return None{}, err
	})
	handle(s, RemoveAtBoot, logged|outside, func(_ *call, e Export) (bool, error) {
		return s.editBootEntries(func(entries []pooldir.BootEntry) []pooldir.BootEntry { return withoutExport(entries, e.String()) })
	})
}

func withoutExport(entries []pooldir.BootEntry, export string) []pooldir.BootEntry {
	return slices.DeleteFunc(entries, func(entry pooldir.BootEntry) bool { return entry.Export == export })
}

func (s *Service) editBootEntries(edit func([]pooldir.BootEntry) []pooldir.BootEntry) (changed bool, err error) {
	s.bootMu.Lock()
	defer s.bootMu.Unlock()
	before, err := s.lock.BootEntries()
	if err != nil {
		return false, err
	}
	after := edit(slices.Clone(before))
	if slices.Equal(before, after) {
		return false, nil
	}
	return true, s.lock.SetBootEntries(after)
}

// moveBootEntries gives those of some volumes and their snapshots to each volume's new name, or
// drops them if that is "".
func (s *Service) moveBootEntries(newNames map[string]string) error {
	_, err := s.editBootEntries(func(entries []pooldir.BootEntry) (kept []pooldir.BootEntry) {
		for _, entry := range entries {
			from, _, _ := strings.Cut(entry.Export, "@")
			if to, moved := newNames[from]; moved {
				if to == "" {
					continue
				}
				entry.Export = to + entry.Export[len(from):]
			}
			kept = append(kept, entry)
		}
		return kept
	})
	return err
}
