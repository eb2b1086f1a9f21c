package pool

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/internal/engine/check"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

func encrypted(passphrase string) (o Options) {
	o.Key, o.Crypt.Cost = keyOf(passphrase), cheapSlots
	return o
}

func (r *rig) stored(e allocator.Extent) []byte {
	content := make([]byte, e.Bytes())
	r.disks[e.Start.Device()-1].Peek(content, e.Start.Offset())
	return content
}

func (r *rig) overwrite(at allocator.Address, content []byte) {
	r.disks[at.Device()-1].Overwrite(content, at.Offset())
}

func (r *rig) swap(a, b allocator.Address, length int64) {
	first, second := r.stored(allocator.Span(a, length)), r.stored(allocator.Span(b, length))
	r.overwrite(a, second)
	r.overwrite(b, first)
}

// tryKey opens the closed pool and closes it again.
func (r *rig) tryKey(key Key, disks ...*simdisk.Disk) error {
	options := r.options
	options.Key = key
	p, err := Open(membersOf(disks...), options)
	if err != nil {
		return err
	}
	return p.Close()
}

// collidingBlocks returns two incompressible blocks with one unkeyed checksum, as a client can make them.
func collidingBlocks() (a, b []byte) {
	a, seen := noise(1, 1), map[block.Checksum]uint64{}
	for n := uint64(1); ; n++ {
		binary.LittleEndian.PutUint64(a, n)
		sum := block.Sum(a)
		if seen[sum] != 0 {
			b = bytes.Clone(a)
			binary.LittleEndian.PutUint64(b, seen[sum])
			return a, b
		}
		seen[sum] = n
	}
}

func TestNoSealedBlockPassesForAnother(t *testing.T) {
	a, b := collidingBlocks()
	other := newRig(t, encrypted("key"), 64*mib)
	other.volume("v", slices.Concat(a, b))
	for name, forge := range map[string]func(r *rig, first, second block.Ref){
		"changed": func(r *rig, first, _ block.Ref) { r.spoil(first.Address.Add(100)) },
		"swapped for one with the same XXH3": func(r *rig, first, second block.Ref) {
			r.swap(first.Address, second.Address, int64(first.Length))
		},
		"from another pool with that passphrase": func(r *rig, first, _ block.Ref) {
			r.overwrite(first.Address, other.stored(allocator.Span(other.ref("v", 0).Address, int64(first.Length))))
		},
	} {
		for copies := 1; copies <= 2; copies++ {
			r := newRig(t, encrypted("key"), 64*mib, 64*mib)
			r.must(r.SetCopies(r.ctx(), copies, nil))
			r.volume("v", slices.Concat(a, b))
			first, second := r.ref("v", 0), r.ref("v", 1)
			r.must(r.Close())
			forge(r, first, second)
			r.open()
			got, err := r.tryRead("v", 0, BlockSize)
			report, scrubErr := r.Scrub(r.ctx(), 0, nil)
			if r.must(scrubErr); copies == 2 && (err != nil || !bytes.Equal(got, a) || report.BadBlocks > 0 || r.Devices()[first.Address.Device()-1].Checksum == 0) {
				t.Errorf("%s, with a second copy: %v, %+v", name, err, report)
			}
			if copies == 1 {
				// A move must not make the forgery pass either.
				_, _ = r.Defrag(r.ctx(), []string{"v"}, nil)
				r.gc()
				_, again := r.tryRead("v", 0, BlockSize)
				if r.damaged = true; !errors.Is(err, ErrDamaged) || !errors.Is(again, ErrDamaged) || report.BadBlocks == 0 {
					t.Errorf("%s: read %v, later %v, scrub %+v", name, err, again, report)
				}
			}
		}
	}
}

func TestSwappedBlocksInTheJournalAreNotRead(t *testing.T) {
	a, b := collidingBlocks()
	r := newRig(t, encrypted("key"), 64*mib)
	r.volume("v", slices.Concat(a, b))
	first, second := r.ref("v", 0), r.ref("v", 1)
	r.volume("later", noise(5, 1)) // whose frame proves that the first was flushed
	r.cutPower()
	r.swap(first.Address, second.Address, int64(first.Length))
	r.open()
	r.damaged = true
	r.gc()
	if _, err := r.tryRead("v", 0, BlockSize); !errors.Is(err, ErrDamaged) {
		t.Errorf("read: %v", err)
	}
}

func TestNoSealedPagePassesForAnother(t *testing.T) {
	r := newRig(t, encrypted("key"), 64*mib)
	data := noise(0, 2000)
	r.volume("v", data)
	r.must(r.stores.Log.Seal(segment.HasBlocks))
	r.restart()
	one, another := r.stores.Segments.Extent(r.ref("v", 0).Address), r.stores.Segments.Extent(r.ref("v", 300).Address)
	for name, with := range map[string]allocator.Address{"its own segment": one.End - 2*BlockSize, "another segment": another.End - BlockSize} {
		r.swap(one.End-BlockSize, with, BlockSize)
		if _, err := r.stores.Log.Summary(one.Start); !errors.Is(err, ErrDamaged) {
			t.Errorf("a summary page from %s: %v", name, err)
		}
		r.swap(one.End-BlockSize, with, BlockSize)
	}

	// Every page of a run or of the manifest is replaced in turn by another one.
	held, _ := r.stores.Blobs.Census()
	var pages []allocator.Extent
	for _, e := range allocator.Join(held) {
		for at := e.Start; at < e.End; at += BlockSize {
			pages = append(pages, allocator.Span(at, BlockSize))
		}
	}
	noticed := 0
	for i, page := range pages {
		right, wrong := r.stored(page), r.stored(pages[(i+1)%len(pages)])
		if bytes.Equal(right, wrong) {
			continue // its own second copy
		}
		r.overwrite(page.Start, wrong)
		faults := len(r.stores.VerifyManifest())
		for _, table := range r.stores.Tables() {
			view := table.View()
			faults += len(view.Verify(r.ctx()))
			view.Release()
		}
		if noticed += faults; faults != 1 {
			t.Errorf("the page at %v was replaced, and %d faults were found", page.Start, faults)
		}
		r.expect("v", 0, data[:BlockSize])
		r.overwrite(page.Start, right)
	}
	if noticed < 10 {
		t.Errorf("only %d pages were tried", noticed)
	}
}

func TestAnUnsignedRecordOrRollIsIgnored(t *testing.T) {
	r := newRig(t, encrypted("key"), 64*mib)
	r.volume("v", noise(0, 1))
	r.must(r.Close())
	forger, devices := r.stores.Members.Layout().Members[0].UnlockedBy(crypt.NewKeys(crypt.Tuning{})), new(media.Set)
	devices.Attach(forger.ID, forger.Name, r.disks[0].Open())
	r.must(forger.WriteRecord(devices, label.Record{Mark: label.Mark{Sequence: r.stores.Members.Sequence() + 1}}))
	r.must(forger.WriteRoll(devices, label.Roll{RollID: RollID{Generation: 9}, Absences: []label.Absence{{Serial: forger.Serial}}}, true))
	r.open()
	r.expect("v", 0, noise(0, 1))
}

// eachKeyPage calls visit with the offset of each copy of the key slots.
func eachKeyPage(disk *simdisk.Disk, visit func(n int, off int64)) {
	back := disk.SizeBytes() - label.AreaBytes
	for n, off := range []int64{8 * BlockSize, 9 * BlockSize, back + 8*BlockSize, back + 9*BlockSize} {
		visit(n, off)
	}
}

func TestAWrongKeyIsToldFromDamage(t *testing.T) {
	r := newRig(t, encrypted("right"), 64*mib)
	disk := r.disks[0]
	disk.FlipBit(8*BlockSize+40, 0)
	r.expectFindings(false, check.SpareCopy)
	r.expectFindings(true, check.SpareCopy)
	r.must(r.Close())
	for key, want := range map[*Key]error{{}: ErrNoKey, new(keyOf("wrong")): ErrWrongKey} {
		if err := r.tryKey(*key, disk); !errors.Is(err, want) || errors.Is(err, ErrDamaged) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	for spared := range label.KeyCopies {
		eachKeyPage(disk, func(n int, off int64) {
			if n != spared {
				disk.FlipBit(off+60, 0)
			}
		})
		r.must(r.tryKey(keyOf("right"), disk)) // which mends the others
	}
	whole := disk.Copy()
	eachKeyPage(disk, func(_ int, off int64) { disk.FlipBit(off+60, 0) })
	if err := r.tryKey(keyOf("right"), disk); !errors.Is(err, ErrDamaged) {
		t.Errorf("with every copy of the slots damaged: %v", err)
	}

	// A table with a right checksum and a wrong signature is damage too.
	r.disks[0] = whole.Copy()
	m := r.stores.Members.Layout().Members[0]
	eachKeyPage(whole, func(_ int, off int64) {
		page := make([]byte, BlockSize)
		whole.Peek(page, off)
		end := 16 + binary.LittleEndian.Uint32(page[12:])
		page[end-1] ^= 1
		binary.LittleEndian.PutUint64(page[end:], xxh3.HashSeed(page[:end], m.Pool[0]^m.Serial))
		whole.Overwrite(page, off)
	})
	if err := r.tryKey(keyOf("right"), whole); !errors.Is(err, ErrDamaged) {
		t.Errorf("with forged slots: %v", err)
	}
	r.open()
}

func TestAPlainPoolIsRefusedWhereAKeyIsGiven(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	if _, err := r.AddKey(secretOf("key")); !errors.Is(err, ErrNotEncrypted) {
		t.Errorf("adding a key: %v", err)
	}
	r.must(r.Close())
	if err := r.tryKey(keyOf("key"), r.disks...); !errors.Is(err, ErrNotEncrypted) {
		t.Errorf("opening: %v", err)
	}
	r.open()
}

func TestARemovedKeyLeavesEveryDevice(t *testing.T) {
	r := newRig(t, encrypted("old"), 64*mib, 64*mib, 64*mib)
	r.must(r.SetCopies(r.ctx(), 2, nil))
	r.volume("v", noise(0, 10))
	_, err := r.AddKey(secretOf("new"))
	r.must(err)
	_, err = r.ResizeDevice(r.ctx(), "dev1", 80*mib, nil) // whose former back must not keep the slots
	r.must(errors.Join(err, r.Close()))

	all := r.disks
	r.disks, r.options = all[:2], encrypted("new")
	r.open()
	r.must(r.RemoveKey(1))
	if err := r.RemoveKey(2); !errors.Is(err, ErrInvalid) {
		t.Errorf("removing the last key: %v", err)
	}
	r.must(r.Close())
	if err := r.tryKey(keyOf("old"), all...); !errors.Is(err, ErrWrongKey) || !slices.Contains(slotsIn(contentOf(all[2])), 1) {
		t.Errorf("the removed key, which the device that was away still has: %v", err)
	}
	r.disks = all
	r.open()
	for i, disk := range all {
		if found := slotsIn(contentOf(disk)); !slices.Equal(found, []crypt.SlotNumber{2}) {
			t.Errorf("disk %d holds the slots %v", i, found)
		}
	}
	r.expect("v", 0, noise(0, 10))
}

// A key in two slots would go on opening the pool after the removal of one.
func TestAKeyTakesOnlyOneSlot(t *testing.T) {
	r := newRig(t, encrypted("old"), 64*mib)
	_, err := r.AddKey(secretOf("new"))
	r.must(err)
	for key, slot := range map[string]string{"old": "slot 1", "new\n": "slot 2"} {
		if _, err := r.AddKey(secretOf(key)); !errors.Is(err, ErrExists) || !strings.Contains(err.Error(), slot) {
			t.Errorf("adding %q, which is in %s: %v", key, slot, err)
		}
	}
	r.must(r.RemoveKey(1))
	if slot, err := r.AddKey(secretOf("old")); err != nil || slot.Slot != 3 {
		t.Errorf("adding a key that was removed: slot %d, %v", slot.Slot, err)
	}
}

func TestACrashLeavesTheOldOrTheNewKeys(t *testing.T) {
	outcomes := map[[2]bool]int{}
	for operations := 1; ; operations++ {
		r := newRig(t, encrypted("old"), 20*mib, 20*mib)
		r.machine.CutAfter(operations)
		_, err := r.AddKey(secretOf("new"))
		added := err == nil
		if added {
			err = r.RemoveKey(1)
		}
		r.cutPower()
		r.machine.CutAfter(0)
		old, fresh := r.tryKey(keyOf("old"), r.disks...) == nil, r.tryKey(keyOf("new"), r.disks...) == nil
		if outcomes[[2]bool{old, fresh}]++; !added && !old || added && !fresh || err == nil && old {
			t.Fatalf("cut after %d operations (added: %v, then %v): the old key works: %v, the new: %v", operations, added, err, old, fresh)
		}
		if r.damaged = true; err == nil {
			break
		}
	}
	if len(outcomes) != 3 {
		t.Errorf("outcomes %v", outcomes)
	}
}
