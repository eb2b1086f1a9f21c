package stores

import (
	"cmp"
	"time"

	"dedupvol/internal/engine/access"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/wire"
)

// Settings are what an operator chooses for the whole pool. The manifest keeps them.
type Settings struct {
	// Compression is what new blocks get.
	Compression block.Compression
	// MayHoldMinLZ announces that feature. A checkpoint must have stored it before Compression
	// becomes MinLZ, and it is never cleared, since such blocks may stay for good.
	MayHoldMinLZ bool
	// NoAutoRecompress keeps an idle server from packing cold segments by itself.
	NoAutoRecompress bool
	// NoAutoDefrag keeps a server from laying out scattered ranges by itself.
	NoAutoDefrag bool
	// SingleHost says that no other host can reach the devices, so that an idle pool need
	// not keep marking them as its own.
	SingleHost bool
	// VerifyDuplicates makes a write read a stored block before it shares that block.
	VerifyDuplicates bool
	// KeepDeleted is for how long what a deletion, a rollback or a shrink takes can be brought back.
	KeepDeleted time.Duration
	// Access says which client may use which volume. Its rules have a part of their own.
	Access access.Policy

	unknown wire.Unknown
}

// fields lists the tagged ones. The others have fixed places in the manifest's root.
func (s *Settings) fields(f *wire.Fields) {
	wire.Flag(f, 1, &s.SingleHost)
	wire.Flag(f, 2, &s.VerifyDuplicates)
	wire.Flag(f, 3, &s.Access.Restricted)
	wire.Int(f, 4, &s.KeepDeleted)
	wire.Flag(f, 5, &s.MayHoldMinLZ)
	wire.Flag(f, 6, &s.NoAutoRecompress)
	s.unknown.Keep(f)
}

// features returns those that a build needs in order to honour the settings.
func (s *Settings) features() (features []wire.Feature) {
	if s.VerifyDuplicates {
		features = append(features, wire.VerifiedDuplicates)
	}
	if s.KeepDeleted > 0 {
		features = append(features, wire.KeptDeletions)
	}
	if s.Access.Restricted {
		features = append(features, wire.AccessRules)
	}
	if s.MayHoldMinLZ {
		features = append(features, wire.MinLZBlocks)
	}
	return features
}

func (s *Settings) check() error {
	if !s.Compression.Valid() {
		return fault.Newf(fault.ErrInvalid, "unknown compression %q; use minlz, s2, zstd or none", s.Compression)
	}
	return nil
}

// Settings returns the present ones.
func (s *Stores) Settings() Settings { return *s.settings.Load() }

// SetSettings replaces the settings, which the next checkpoint stores.
func (s *Stores) SetSettings(settings Settings) error {
	err := cmp.Or(settings.check(), s.Writable())
	if err == nil {
		s.settings.Store(&settings)
	}
	return err
}
