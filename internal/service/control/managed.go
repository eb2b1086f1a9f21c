package control

import (
	"errors"
	"slices"

	"dedupvol/internal/pool"
)

// The operations for programs that manage volumes. The CSI driver is released apart from the
// server and has its own copy of their messages, so they may only grow. That also holds for
// those on attachments, and for "volume delete" and "volume resize".
const (
	MakeVolume  Op[pool.Recipe, pool.VolumeInfo] = "volume make"
	ReplaceNote Op[NoteChange, None]             = "volume note"
	// FindVolume is cheap in a pool of any size, also if there is no such volume.
	FindVolume Op[Export, Findings] = "volume find"
	// ListNoted returns the volumes that have a note. It does not wait for their space to be counted.
	ListNoted Op[None, Findings] = "volume list noted"
	// Condition is Status without the wait for exact figures.
	Condition Op[None, ConditionReport] = "pool condition"
)

// NoteChange replaces a volume's note, if that is still Old.
type NoteChange struct {
	Export
	Old  pool.Note `json:"old_note"`
	Note pool.Note `json:"note"`
}

// Findings are some volumes, and the pool in which they were sought.
type Findings struct {
	PoolID  string             `json:"pool_id"`
	Volumes []pool.FoundVolume `json:"volumes"` // only FindVolume fills in Seen
}

// ConditionReport says how well the pool is.
type ConditionReport struct {
	StatusReport
	BadBlocks int64 `json:"bad_blocks"`
	// ReclaimableBytes is the space that kept deletions give up when a write needs it. It may lag,
	// and leaves out the blocks that two of them share.
	ReclaimableBytes int64 `json:"reclaimable_bytes"`
}

func (s *Service) registerManaged() {
	p := s.pool
	handle(s, MakeVolume, logged, func(_ *call, r pool.Recipe) (pool.VolumeInfo, error) {
		err := p.MakeVolume(r)
		return s.volumeInfo(r.Name), err
	})
	handle(s, ReplaceNote, logged, func(_ *call, n NoteChange) (None, error) {
		return None{}, p.ReplaceNote(n.Volume, n.Old, n.Note)
	})
	handle(s, FindVolume, 0, func(_ *call, e Export) (Findings, error) {
		found, err := p.FindVolume(e.Volume)
		if errors.Is(err, pool.ErrNotFound) {
			return Findings{PoolID: p.ID()}, nil
		}
		return Findings{p.ID(), []pool.FoundVolume{found}}, err
	})
	handle(s, ListNoted, 0, func(*call, None) (Findings, error) {
		findings := Findings{PoolID: p.ID()}
		for _, v := range slices.DeleteFunc(p.Volumes(), func(v pool.VolumeInfo) bool { return v.Note == "" }) {
			findings.Volumes = append(findings.Volumes, pool.FoundVolume{VolumeInfo: v})
		}
		return findings, nil
	})
	handle(s, Condition, 0, func(*call, None) (ConditionReport, error) {
		report := ConditionReport{StatusReport: NewStatusReport(p, s.lock, s.host.Clients), BadBlocks: p.Counters().BadBlocks}
		for _, kept := range p.Deleted() {
			report.ReclaimableBytes += kept.UsedBytes
		}
		return report, nil
	})
}
