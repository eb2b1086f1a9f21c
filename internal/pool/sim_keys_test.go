package pool

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
)

// cheapSlots makes a try of a key take microseconds.
var cheapSlots = crypt.Cost{Passes: 1, MemoryKiB: 8, Lanes: 1}

// simKeys is the model of an encrypted pool's keys.
type simKeys struct {
	// slots has the passphrases as last answered, and inDoubt those that the pool has if
	// the change that failed last took effect after all.
	slots, inDoubt map[crypt.SlotNumber]string
	lastSlot       crypt.SlotNumber
	removed        string // the passphrase that was removed last
	// sealed has, for each key id and counter that any opening has used, the text's tag.
	sealed map[[crypt.HeadBytes]byte]uint64
}

func secretOf(passphrase string) crypt.Secret {
	secret, err := crypt.NewSecret([]byte(passphrase))
	if err != nil {
		panic(err)
	}
	return secret
}

func keyOf(passphrase string) Key { return KeyOf(secretOf(passphrase)) }

// chooseKey encrypts the pool of every fourth seed, and returns its first key.
func (s *sim) chooseKey(seed uint64) crypt.Secret {
	if seed%4 != 2 {
		return crypt.Secret{}
	}
	s.keys = &simKeys{slots: map[crypt.SlotNumber]string{1: "first"}, lastSlot: 1, sealed: map[[crypt.HeadBytes]byte]uint64{}}
	var entropy [32]byte
	binary.LittleEndian.PutUint64(entropy[:], seed)
	s.options.Crypt = crypt.Tuning{Entropy: rand.NewChaCha8(entropy), SealsPerKey: pick(s, []uint32{0, 40}), Cost: cheapSlots, Observe: s.noteSeal}
	s.options.Key = Key{Required: true, Secret: func() (crypt.Secret, error) { return secretOf(pick(s, s.keys.certain())), nil }}
	return secretOf("first")
}

// certain returns the passphrases that must work, whether or not a change took effect.
func (k *simKeys) certain() (passphrases []string) {
	for _, slot := range slices.Sorted(maps.Keys(k.slots)) {
		if k.inDoubt == nil || k.inDoubt[slot] != "" {
			passphrases = append(passphrases, k.slots[slot])
		}
	}
	return passphrases
}

// noteSeal fails if a key and nonce seal a second text. Different texts have different tags.
func (s *sim) noteSeal(sealed []byte) {
	head, tag := [crypt.HeadBytes]byte(sealed), crypt.Identity(sealed)
	if earlier, used := s.keys.sealed[head]; used && earlier != tag {
		s.failf("the key and nonce %x have sealed two different texts", head)
	}
	s.keys.sealed[head] = tag
	s.stats.seals++
}

// changeKeys adds or removes a key.
func (s *sim) changeKeys() {
	k := s.keys
	k.inDoubt = maps.Clone(k.slots)
	var err error
	if len(k.slots) == 1 || len(k.slots) < 4 && s.chance(2) {
		passphrase := s.name("passphrase")
		s.logf("add the key %s", passphrase)
		k.inDoubt[k.lastSlot+1] = passphrase
		_, err = s.pool.AddKey(secretOf(passphrase))
	} else {
		slot := pick(s, slices.Sorted(maps.Keys(k.slots)))
		s.logf("remove the key %s", k.slots[slot])
		delete(k.inDoubt, slot)
		err = s.pool.RemoveKey(slot)
	}
	if s.succeeded(err, ErrNoSpace) {
		s.stats.keyChanges++
		k.takeEffect()
	} else if !s.stopped() {
		k.inDoubt = nil
	}
}

func (k *simKeys) takeEffect() {
	for slot, passphrase := range k.slots {
		if k.inDoubt[slot] == "" {
			k.removed = passphrase
		}
	}
	k.slots, k.inDoubt = k.inDoubt, nil
	k.lastSlot = max(k.lastSlot, slices.Max(slices.Collect(maps.Keys(k.slots))))
}

// verifyKeys wants the old or the new keys after a crash, and no other on any device that is there.
func (s *sim) verifyKeys() {
	k := s.keys
	if k == nil || s.stopped() {
		return
	}
	var have []crypt.SlotNumber
	slots, _ := s.pool.KeySlots()
	for _, slot := range slots {
		have = append(have, slot.Slot)
	}
	if k.inDoubt != nil {
		s.stats.cutKeyChanges++
	}
	if slices.Equal(have, slices.Sorted(maps.Keys(k.inDoubt))) {
		k.takeEffect()
	}
	if k.inDoubt = nil; !slices.Equal(have, slices.Sorted(maps.Keys(k.slots))) {
		s.failf("the pool has the key slots %v, and not %v", have, k.slots)
	}
	if !s.chance(3) {
		return
	}
	machine := simdisk.NewMachine(s.random.Uint64())
	var copies []*simdisk.Disk
	for _, m := range s.pool.stores.Members.Layout().Members {
		if s.pool.stores.Media.State(m.ID) < media.Behind || slices.Contains(s.dead, s.diskOf(m.ID)) {
			continue
		}
		content := contentOf(s.diskOf(m.ID))
		if found := slotsIn(content); !slices.Equal(found, have) {
			s.failf("%s holds the key slots %v, and the pool has %v", m.Name, found, have)
		}
		copies = append(copies, machine.NewDisk(int64(len(content))))
		copies[len(copies)-1].Overwrite(content, 0)
	}
	if k.removed != "" {
		if _, err := members.UnlockRoster(membersOf(copies...), nil, keyOf(k.removed), s.options.Crypt); !errors.Is(err, ErrWrongKey) {
			s.failf("the removed key %s: %v", k.removed, err)
		}
	}
	if len(copies) == len(s.pool.Devices()) {
		s.useCopies(machine, copies)
	}
}

// useCopies opens copies of the devices as a pool of their own, which goes on from the same state.
func (s *sim) useCopies(machine *simdisk.Machine, copies []*simdisk.Disk) {
	twin, options := &sim{random: s.random, machine: machine}, s.options
	options.Executor, options.Clock, options.Tail, options.Witness, options.Reopen = simExecutor{sim: twin}, machine, nil, nil, nil
	p, err := Open(membersOf(copies...), options)
	if err != nil {
		s.failf("opening copies of the devices: %v", err)
		return
	}
	s.stats.copiedPools++
	if err := p.CreateVolume(fmt.Sprint("copy", s.stats.copiedPools), BlockSize); err != nil && !errors.Is(err, ErrNoSpace) {
		s.failf("using copies of the devices: %v", err)
	}
	p.core.Abandon()
}

func contentOf(disk *simdisk.Disk) []byte {
	content := make([]byte, disk.SizeBytes())
	disk.Peek(content, 0)
	return content
}

// slotsIn returns the numbers of the key slots on any page of a device, in use or not.
func slotsIn(content []byte) (numbers []crypt.SlotNumber) {
	const envelopeBytes = 16
	for page := range slices.Chunk(content, BlockSize) {
		if len(page) < BlockSize || !bytes.HasPrefix(page, []byte("dedupvol")) {
			continue
		}
		if table, err := crypt.DecodeTable(page[envelopeBytes:]); err == nil {
			for _, slot := range table.Slots {
				numbers = append(numbers, slot.Number)
			}
		}
	}
	slices.Sort(numbers)
	return slices.Compact(numbers)
}
