package crypt

import (
	"crypto/aes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"sync"
)

// Purpose says what kind of thing a text is, so that none can pass for another. The values are stored.
type Purpose uint8

// The purposes.
const (
	Block Purpose = iota + 1
	SummaryPage
	Frame
	TailRecord
	RunPage
	ManifestPart
	LabelPage
	KeySlot
	KeyTable
	Note  // a file in the pool directory
	Spool // a piece of a temporary file
)

// Binding is the place that a text belongs to. It is authenticated with the text, and not stored.
type Binding []byte

// At returns the binding of a purpose and some numbers: one byte, and then each as a u64.
func (p Purpose) At(numbers ...uint64) Binding {
	b := append(make(Binding, 0, 1+8*len(numbers)), byte(p))
	for _, n := range numbers {
		b = binary.LittleEndian.AppendUint64(b, n)
	}
	return b
}

// SignatureBytes is how much longer Sign makes a text.
const SignatureBytes = sha256.Size

func (k *Keys) signature(text []byte, to Binding) []byte {
	mac := hmac.New(sha256.New, k.derive("dedupvol signature"))
	mac.Write(to) // each purpose has bindings of one length, so the two cannot run into each other
	mac.Write(text)
	return mac.Sum(nil)
}

// Sign appends a signature to a text that has to stay readable without a key.
func (k *Keys) Sign(text []byte, to Binding) []byte { return append(text, k.signature(text, to)...) }

// Signed reports whether Sign returned these bytes.
func (k *Keys) Signed(signed []byte, to Binding) bool {
	n := len(signed) - SignatureBytes
	return n >= 0 && hmac.Equal(signed[n:], k.signature(signed[:n], to))
}

// aesBlocks spares Disguise an allocation: what is passed to a cipher.Block escapes to the heap.
var aesBlocks = sync.Pool{New: func() any { return new([aes.BlockSize]byte) }}

// Disguise returns 32 bits that follow from a hash, and that nobody can predict without the master key.
func (k *Keys) Disguise(hash [aes.BlockSize]byte) uint32 {
	b := aesBlocks.Get().(*[aes.BlockSize]byte)
	defer aesBlocks.Put(b)
	*b = hash
	k.disguise.Encrypt(b[:], b[:])
	return binary.LittleEndian.Uint32(b[:])
}
