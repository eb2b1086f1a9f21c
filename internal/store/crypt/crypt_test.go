package crypt

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"dedupvol/internal/fault"
)

var cheap = Tuning{Cost: Cost{Passes: 1, MemoryKiB: 8, Lanes: 1}}

func secretOf(text string) Secret { return must(NewSecret([]byte(text))) }

func TestOnlyTheSealedBytesOpen(t *testing.T) {
	k, text, place := NewKeys(cheap), []byte("a text of more than one AES block"), RunPage.At(7, 1)
	sealed := k.Seal(nil, text, place)
	if got, err := keysOf(k.master, cheap).Open(nil, sealed, place); err != nil || !bytes.Equal(got, text) || len(sealed) != len(text)+Overhead {
		t.Fatalf("a later opening reads %q (%v) from %d bytes", got, err, len(sealed))
	}
	refused := func(what string, k *Keys, sealed []byte, place Binding) {
		t.Helper()
		before := bytes.Clone(sealed)
		if got, err := k.Open(nil, sealed, place); !errors.Is(err, ErrForged) || got != nil || !bytes.Equal(sealed, before) {
			t.Errorf("%s: got %q, %v", what, got, err)
		}
	}
	for bit := range 8 * len(sealed) {
		changed := bytes.Clone(sealed)
		changed[bit/8] ^= 1 << (bit % 8)
		refused(fmt.Sprint("bit ", bit), k, changed, place)
	}
	for n := range sealed {
		refused(fmt.Sprint("cut to ", n), k, sealed[:n], place)
	}
	refused("another page", k, sealed, RunPage.At(7, 2))
	refused("another purpose", k, sealed, SummaryPage.At(7, 1))
	refused("another pool", NewKeys(cheap), sealed, place)
}

func TestConcurrentSealsNeverShareAKeyAndNonce(t *testing.T) {
	const writers, each, perKey = 4, 2000, 5
	k := NewKeys(Tuning{SealsPerKey: perKey})
	var sealed [writers][each][]byte
	var group sync.WaitGroup
	for w := range writers {
		group.Go(func() {
			for i := range each {
				sealed[w][i] = k.Seal(nil, []byte{byte(i)}, nil)
			}
		})
	}
	group.Wait()
	heads, ids := map[[HeadBytes]byte]bool{}, map[keyID]bool{}
	for w := range writers {
		for i, s := range sealed[w] {
			heads[[HeadBytes]byte(s)], ids[keyID(s)] = true, true
			if got, err := k.Open(nil, s, nil); err != nil || got[0] != byte(i) { // there are more keys than the cache holds
				t.Fatalf("text %d opens as %v (%v)", i, got, err)
			}
		}
	}
	if len(heads) != writers*each || len(ids) != writers*each/perKey {
		t.Errorf("%d seals used %d nonces and %d keys", writers*each, len(heads), len(ids))
	}
}

func TestSignatures(t *testing.T) {
	k := NewKeys(cheap)
	signed := k.Sign([]byte("record"), LabelPage.At(1))
	if !k.Signed(signed, LabelPage.At(1)) || k.Signed(signed, LabelPage.At(2)) || k.Signed(signed[1:], LabelPage.At(1)) ||
		k.Signed(nil, LabelPage.At(1)) || NewKeys(cheap).Signed(signed, LabelPage.At(1)) {
		t.Error("a signature must hold for its text, place and keys alone")
	}
}

func TestOnePassphraseHoweverItIsWritten(t *testing.T) {
	for given, want := range map[string]string{
		"café": "café", "café\n": "café", "café\r\n": "café", "\ufeffcafé\r\n\r\n": "café", "cafe\u0301": "café",
		" two\nlines ": " two\nlines ", "\xef\xbb\xbf\xff\x00": "\xef\xbb\xbf\xff\x00",
	} {
		got := secretOf(given).Reveal()
		if again := secretOf(string(got)).Reveal(); string(got) != want || string(again) != want {
			t.Errorf("%q gives %q and then %q, want %q", given, got, again, want)
		}
	}
	for _, given := range []string{"", "\n", "\ufeff\r\n", strings.Repeat("x", MaxSecretBytes+1)} {
		if _, err := NewSecret([]byte(given)); !errors.Is(err, fault.ErrInvalid) {
			t.Errorf("a key of %d bytes: %v", len(given), err)
		}
	}
}

func TestPrintingShowsNoKey(t *testing.T) {
	k, s := NewKeys(cheap), secretOf("hunter2")
	printed := fmt.Sprintf("%v %+v %#v %+v %#v", s, s, s, k, k)
	for _, hidden := range [][]byte{s.Reveal(), k.master[:]} {
		for _, form := range []string{string(hidden), fmt.Sprintf("%x", hidden), strings.Trim(fmt.Sprintf("%d", hidden), "[]")} {
			if strings.Contains(printed, form) {
				t.Errorf("%q is in %s", form, printed)
			}
		}
	}
}

func TestSlots(t *testing.T) {
	k, pool := NewKeys(cheap), PoolID{1, 2}
	var table Table
	for n := range MaxSlots {
		table = must(table.With(k.NewSlot(pool, secretOf(fmt.Sprint("key", n+1)), time.Unix(5, 0))))
	}
	if _, err := table.With(table.Slots[0]); !errors.Is(err, fault.ErrInvalid) {
		t.Errorf("one slot too many: %v", err)
	}
	stored := table.Encode(pool, k)
	table = must(DecodeTable(stored))
	if !k.SignedTable(pool, stored) || k.SignedTable(PoolID{1, 3}, stored) || !bytes.Equal(table.Encode(pool, k), stored) {
		t.Error("the table does not come back as it was, for its pool alone")
	}
	third := table.Slots[2]
	if got := third.Unlock(pool, secretOf("key3"), cheap); got == nil || *got.master != *k.master {
		t.Error("a slot's own secret does not give the master key")
	}
	if third.Unlock(pool, secretOf("key2"), cheap) != nil || third.Unlock(PoolID{1, 3}, secretOf("key3"), cheap) != nil {
		t.Error("a slot opens with another secret, or in another pool")
	}
	for n := SlotNumber(MaxSlots); n > 1; n-- {
		table = must(table.Without(n))
	}
	if _, err := table.Without(1); !errors.Is(err, fault.ErrInvalid) {
		t.Errorf("removing the last slot: %v", err)
	}
	if _, err := table.Without(2); !errors.Is(err, fault.ErrNotFound) {
		t.Errorf("removing a slot twice: %v", err)
	}
	if table = must(table.With(third)); table.Slots[1].Number != MaxSlots+1 || table.Generation != 2*MaxSlots {
		t.Errorf("a new slot is number %d, in generation %d", table.Slots[1].Number, table.Generation)
	}
}

func TestASlotCannotAskForUnboundedWork(t *testing.T) {
	k := NewKeys(cheap)
	slot := k.NewSlot(PoolID{}, secretOf("key"), time.Unix(5, 0))
	for cost, bearable := range map[Cost]bool{
		defaultCost: true, {1, 2 << 20, 4}: true, {1, 2<<20 + 1, 4}: false, {1 << 31, 8, 1}: false, {0, 8, 1}: false, {1, 8, 0}: false, {1, 8, 2}: false,
	} {
		slot.Cost = cost
		if _, err := DecodeTable(must(Table{}.With(slot)).Encode(PoolID{}, k)); (err == nil) != bearable {
			t.Errorf("%+v: %v", cost, err)
		}
	}
}

func BenchmarkSealAndOpen(b *testing.B) {
	k, text, sealed, place := NewKeys(cheap), make([]byte, 4096), make([]byte, 4096+Overhead), Block.At()
	b.Run("seal", func(b *testing.B) {
		for b.Loop() {
			k.Seal(sealed[:0], text, place)
		}
	})
	b.Run("open", func(b *testing.B) {
		for b.Loop() {
			must(k.Open(text[:0], sealed, place))
		}
	})
}
