// Package crypt seals what an encrypted pool stores, and wraps the pool's master key in key slots.
//
// A sealed text is:
//
//	key id [16] | counter u32 | AES-256-GCM ciphertext | tag [16]
//	        |---- nonce -----|    the id's last 8 bytes, and the counter
//
// Invariants:
//   - A key and a nonce seal one text. Each key id is drawn at random, by one opening of the
//     pool, and its counter lives only in that process. So no crash, replay or copy of the
//     devices can bring a pair back.
//   - Open returns nothing that Seal was not given with the same master key and Binding.
//   - Keys and secrets lie behind pointers, so that printing a value that holds one shows an address.
package crypt

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"dedupvol/internal/store/wire"
)

const (
	keyBytes   = 32
	idBytes    = 16
	nonceBytes = 12
	tagBytes   = 16

	// HeadBytes is what stands before the ciphertext.
	HeadBytes = idBytes + 4
	// Overhead is how much longer sealing makes a text.
	Overhead = HeadBytes + tagBytes

	// sealsPerKey is far below the counter's range. It holds a key to about 2^32 AES blocks,
	// at which GCM's bound on telling its output from noise is about 2^-64.
	sealsPerKey = 1 << 24
	// cachedKeys bounds the memory for keys that earlier openings sealed with, at about 1 KiB each.
	cachedKeys = 1024
)

// ErrForged reports bytes that the pool did not seal, or sealed for another place.
var ErrForged = fmt.Errorf("%w (authentication failed)", wire.ErrChecksum)

// Tuning lets tests make keys repeatable, cheap and short-lived. Zero means the default.
type Tuning struct {
	// Entropy is the source of master keys, key ids and salts.
	Entropy     io.Reader
	SealsPerKey uint32
	// Cost is that of new key slots.
	Cost Cost
	// Observe is shown every sealed text.
	Observe func(sealed []byte)
}

func (t Tuning) draw(p []byte) {
	_, err := io.ReadFull(cmp.Or(t.Entropy, rand.Reader), p)
	must(p, err)
}

// must is for calls that fail only on a wrong length of key, or a kernel without random numbers.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newGCM(key []byte) cipher.AEAD {
	defer clear(key)
	return must(cipher.NewGCM(must(aes.NewCipher(key))))
}

type keyID [idBytes]byte

// dataKey is the key that the master key and an id give.
type dataKey struct {
	id  keyID
	gcm cipher.AEAD
}

// sealingKey is a dataKey that this opening has drawn.
type sealingKey struct {
	*dataKey
	used atomic.Uint64 // counters handed out
}

// Keys are those of one opening of a pool. They are safe for concurrent use. A pool that is
// not encrypted has nil.
type Keys struct {
	master   *[keyBytes]byte
	tuning   Tuning
	disguise cipher.Block

	drawing sync.Mutex
	sealing atomic.Pointer[sealingKey] // nil until the first Seal
	cache   [cachedKeys]atomic.Pointer[dataKey]
}

// NewKeys returns keys with a new master key.
func NewKeys(t Tuning) *Keys {
	master := new([keyBytes]byte)
	t.draw(master[:])
	return keysOf(master, t)
}

func keysOf(master *[keyBytes]byte, t Tuning) *Keys {
	k := &Keys{master: master, tuning: t}
	k.disguise = must(aes.NewCipher(k.derive("dedupvol checksum")))
	return k
}

// derive needs no extraction step, since the master key is uniformly random.
func (k *Keys) derive(info string) []byte {
	return must(hkdf.Expand(sha256.New, k.master[:], info, keyBytes))
}

func (k *Keys) dataKey(id keyID) *dataKey {
	return &dataKey{id, newGCM(k.derive("dedupvol seal" + string(id[:])))}
}

func (k *Keys) cached(id *keyID) *atomic.Pointer[dataKey] {
	return &k.cache[binary.LittleEndian.Uint16(id[:])%cachedKeys]
}

// next returns a key and a counter that have never been used together.
func (k *Keys) next() (*dataKey, uint32) {
	limit := uint64(cmp.Or(k.tuning.SealsPerKey, sealsPerKey))
	for {
		key := k.sealing.Load()
		if key != nil {
			if used := key.used.Add(1); used <= limit {
				return key.dataKey, uint32(used - 1)
			}
		}
		k.replace(key)
	}
}

// replace draws a new sealing key, unless another goroutine has replaced the spent one.
func (k *Keys) replace(spent *sealingKey) {
	k.drawing.Lock()
	defer k.drawing.Unlock()
	if k.sealing.Load() == spent {
		var id keyID
		k.tuning.draw(id[:])
		k.sealing.Store(&sealingKey{dataKey: k.dataKey(id)})
	}
}

// Overhead returns how much longer a pool with these keys, which may be nil, stores a text.
func (k *Keys) Overhead() int {
	if k == nil {
		return 0
	}
	return Overhead
}

// Seal appends a sealed text to out. The text must not overlap the room that this takes, unless
// it lies exactly where its ciphertext will: HeadBytes after the end of out.
func (k *Keys) Seal(out, text []byte, to Binding) []byte {
	key, counter := k.next()
	start := len(out)
	out = binary.LittleEndian.AppendUint32(append(slices.Grow(out, len(text)+Overhead), key.id[:]...), counter)
	out = key.gcm.Seal(out, out[len(out)-nonceBytes:], text, to)
	if k.tuning.Observe != nil {
		k.tuning.Observe(out[start:])
	}
	return out
}

// Open appends to out the text that was sealed, or returns ErrForged. It leaves sealed as it
// is, which must not overlap out.
func (k *Keys) Open(out, sealed []byte, to Binding) ([]byte, error) {
	if len(sealed) < Overhead {
		return nil, ErrForged
	}
	id := (*keyID)(sealed)
	key := k.cached(id).Load()
	known := key != nil && key.id == *id
	if !known {
		key = k.dataKey(*id)
	}
	out, err := key.gcm.Open(out, sealed[HeadBytes-nonceBytes:HeadBytes], sealed[HeadBytes:], to)
	if err != nil {
		return nil, ErrForged
	}
	if !known { // only now, so that noise evicts no key
		k.cached(id).Store(key)
	}
	return out, nil
}

// Identity returns 64 bits of a sealed text's tag. Whoever has no key cannot make another
// text that opens and has the same, so a pointer that holds them is bound to this one.
func Identity(sealed []byte) uint64 {
	return binary.LittleEndian.Uint64(sealed[len(sealed)-tagBytes:])
}
