package catalog

import (
	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

// Limits slow a volume's clients, all together. Zero sets no limit.
type Limits struct {
	MaxIOPS      int64 `json:"max_iops"`
	MaxRateBytes int64 `json:"max_rate_bytes"` // read and written in a second
}

// Serving is what an operator allows a volume's clients. A clone does not inherit it.
type Serving struct {
	// ReadOnly keeps the volume's content and size as they are. On a replica it takes
	// effect with the promotion.
	ReadOnly bool `json:"read_only"`
	Limits
	// Class and QuotaBytes have tags of their own, after those that fields lists.
	Class Pin `json:"class"`
	// QuotaBytes, unless 0, is the most that writes may make the volume's Charge.
	QuotaBytes int64 `json:"quota_bytes"`
}

// fields lists s under three tags, from first.
func (s *Serving) fields(f *wire.Fields, first wire.Tag) {
	wire.Flag(f, first, &s.ReadOnly)
	wire.Int(f, first+1, &s.MaxIOPS)
	wire.Int(f, first+2, &s.MaxRateBytes)
}

// WriteProtected reports whether v has been made read-only. It needs no lock.
func (v *Volume) WriteProtected() bool { return v.writeProtected.Load() }

// noteProtection follows a change to v's Serving or Following.
func (v *Volume) noteProtection() { v.writeProtected.Store(v.Serving.ReadOnly && !v.IsReplica()) }

// refuseIfReadOnly refuses an action that would change a read-only volume's content or size.
func refuseIfReadOnly(action string, v *Volume) error {
	if v.WriteProtected() {
		return fault.Newf(fault.ErrReadOnly, "cannot %s %q: it is read-only; run `dedupvol volume set %s --read-only=false` first", action, v.Name, v.Name)
	}
	return nil
}

func (v *Volume) prepareServing(s Serving) (func() error, error) {
	if s.MaxIOPS < 0 || s.MaxRateBytes < 0 || s.QuotaBytes < 0 {
		return nil, fault.Newf(fault.ErrInvalid, "a limit cannot be negative")
	}
	return func() error {
		v.Serving = s
		v.noteProtection()
		return nil
	}, nil
}
