package stores

import (
	"cmp"
	"fmt"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/segment"
)

const (
	// A pool below smallPoolBytes gets small segments, so that its reserves
	// and its open segment are a small share of it.
	smallPoolBytes    = 4 << 30
	smallSegmentBytes = 1 << 20
)

// Config is what is fixed when a pool is made.
type Config struct {
	// Compression is "minlz" (also if empty), "s2", "zstd" or "none".
	Compression string
	// Copies is on how many devices everything lies: 1 (also if 0), 2 or 3.
	Copies int
	// Key, unless it is zero, makes the pool encrypted, and opens its first key slot.
	Key crypt.Secret

	Tuning
}

// Create makes a pool of devices, named dev1, dev2 and so on. It does not look
// at what they held, and does not close them.
func Create(offers []members.Offer, config Config) error {
	settings := Settings{Compression: cmp.Or(block.Compression(config.Compression), block.MinLZ)}
	settings.MayHoldMinLZ = settings.Compression == block.MinLZ
	if err := settings.check(); err != nil {
		return err
	}
	if len(offers) == 0 || len(offers) > int(allocator.MaxDevice) {
		return fault.Newf(fault.ErrInvalid, "a pool has from 1 to %d devices", allocator.MaxDevice)
	}
	policy := redundancy.Policy{Copies: cmp.Or(config.Copies, 1), Assured: cmp.Or(config.Copies, 1)}
	if err := policy.Check(len(offers)); err != nil {
		return err
	}
	sizes, byDevice := make([]int64, len(offers)), map[allocator.DeviceID]int64{}
	for i, m := range offers {
		var err error
		if sizes[i], err = m.Device.Size(); err == nil {
			err = members.CheckSize(m.Path, sizes[i], cmp.Or(config.SegmentBytes, smallSegmentBytes))
		}
		if err != nil {
			return err
		}
		byDevice[allocator.DeviceID(i)] = sizes[i]
	}
	total := policy.Capacity(byDevice)
	segmentBytes := cmp.Or(config.SegmentBytes, label.MaxSegmentBytes)
	if total < smallPoolBytes {
		segmentBytes = min(segmentBytes, smallSegmentBytes)
	}
	if total < 32*segmentBytes {
		return fault.Newf(fault.ErrInvalid, "the devices are too small: they hold %v, and a pool needs %v", fault.Size(total), fault.Size(32*segmentBytes))
	}

	s := newStores(Options{Tuning: config.Tuning}, segmentBytes)
	defer s.Jobs.Stop()
	random := s.Options.Random
	id := label.PoolID{random(), random()}
	s.settings.Store(&settings)
	s.secret = random()
	layout := &members.Layout{Policy: policy}
	if !config.Key.IsZero() {
		s.Blobs.Keys = crypt.NewKeys(config.Crypt)
		layout.KeyTable, _ = crypt.Table{}.With(s.Blobs.Keys.NewSlot(id, config.Key, s.Options.Clock.Now())) // an empty table has room
	}
	for i, given := range offers {
		m := members.Member{Label: label.Label{
			Pool: id, Serial: random(), ID: allocator.DeviceID(i + 1), Name: fmt.Sprintf("dev%d", i+1),
			SizeBytes: sizes[i], SegmentBytes: segmentBytes,
		}.UnlockedBy(s.Blobs.Keys), Path: given.Path, Device: given.Device, Class: given.Class}
		if err := m.Format(); err != nil {
			return err
		}
		layout.Members = append(layout.Members, m)
		s.Media.Attach(m.ID, m.Name, m.Device)
		s.Space.Free(m.Usable())
	}
	s.Members.Publish(layout)
	s.Media.Guard = nil // a pool is made whole or not at all
	s.Respread()
	log, err := segment.Start(s.logEnv())
	if err != nil {
		return err
	}
	empty := catalog.New()
	empty.Tree.Advance()
	s.assemble(log, empty.Tree)
	first := Checkpoint{Cut: log.Cut(), Tree: empty.Tree, Catalog: empty.Encode(), Settings: settings, Lineage: Lineage{Continuity: random()}, Clean: true}
	log.Settle(first.Cut.Growth)
	return s.Commit(&first)
}
