// Package formattest reads an encrypted pool as docs/format.md describes it. This file uses none
// of the product's code, so it shows that the page is enough to get the data back.
package formattest

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
	"github.com/minio/minlz"
	"github.com/zeebo/blake3"
	"github.com/zeebo/xxh3"
	"golang.org/x/crypto/argon2"
)

const page = 4096

var le = binary.LittleEndian

// cursor takes values off some bytes, and panics at their end.
type cursor []byte

func (c *cursor) take(n uint64) (taken []byte) {
	taken, *c = (*c)[:n], (*c)[n:]
	return taken
}

func (c *cursor) integer() uint64 {
	v, n := binary.Uvarint(*c)
	*c = (*c)[1:][n-1:]
	return v
}

func (c *cursor) skip(integers uint64) {
	for range integers {
		c.integer()
	}
}

func (c *cursor) bytes() cursor { return c.take(c.integer()) }

func (c *cursor) fields() map[uint64]*cursor {
	found := map[uint64]*cursor{}
	for all := c.bytes(); len(all) > 0; {
		tag := all.integer()
		found[tag] = new(all.bytes())
	}
	return found
}

func (c *cursor) label() (pool [2]uint64, serial, number uint64) {
	pool, serial, number = [2]uint64{c.integer(), c.integer()}, c.integer(), c.integer()
	c.bytes()
	c.skip(2)
	return pool, serial, number
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// reader is an unlocked pool.
type reader struct {
	*testing.T
	devices map[uint64][]byte // by number
	master  []byte
}

func (r *reader) at(address uint64) []byte { return r.devices[address>>52][address&(1<<52-1):] }

// envelope returns the body of a page of the front area, or nil.
func envelope(device []byte, number int, seed uint64) cursor {
	p := device[number*page:][:page]
	if end := 16 + le.Uint32(p[12:]); bytes.HasPrefix(p, []byte("dedupvol")) && le.Uint64(p[end:]) == xxh3.HashSeed(p[:end], seed) {
		return p[16:end]
	}
	return nil
}

func binding(purpose byte, numbers ...uint64) []byte {
	return must(binary.Append([]byte{purpose}, le, numbers))
}

func gcm(key []byte) cipher.AEAD { return must(cipher.NewGCM(must(aes.NewCipher(key)))) }

func (r *reader) key(info string) []byte { return must(hkdf.Expand(sha256.New, r.master, info, 32)) }

func (r *reader) open(sealed, binding []byte) (cursor, error) {
	return gcm(r.key("dedupvol seal"+string(sealed[:16]))).Open(nil, sealed[8:20], sealed[20:], binding)
}

func (r *reader) checkSignature(signed, binding []byte) {
	mac, end := hmac.New(sha256.New, r.key("dedupvol signature")), len(signed)-32
	if mac.Write(slices.Concat(binding, signed[:end])); !hmac.Equal(mac.Sum(nil), signed[end:]) {
		r.Fatalf("a wrong signature for purpose %d", binding[0])
	}
}

// unlock returns the pool on some devices, and the root of its manifest.
func unlock(t *testing.T, devices [][]byte, passphrase string) (*reader, cursor) {
	r := &reader{T: t, devices: map[uint64][]byte{}}
	var pool [2]uint64
	var serial, number uint64
	for _, device := range devices {
		label := envelope(device, 0, 0)
		pool, serial, number = label.label()
		if r.devices[number] = device; label.fields()[1] == nil {
			t.Fatal("a label does not say that the pool is encrypted")
		}
	}
	device, seed := r.devices[number], pool[0]^serial
	table := envelope(device, 8, seed)
	for slots := new(table).fields()[3]; len(*slots) > 0 && r.master == nil; {
		s := slots.fields()
		wrapping := argon2.IDKey([]byte(passphrase), *s[6], uint32(s[3].integer()), uint32(s[4].integer()), uint8(s[5].integer()), 32)
		r.master, _ = gcm(wrapping).Open(nil, make([]byte, 12), *s[7], binding(8, pool[:]...)) // the next slot may open
	}
	if r.master == nil {
		t.Fatal("the passphrase opens no slot")
	}
	r.checkSignature(table, binding(9, pool[:]...))

	var newest uint64
	var root cursor
	for n := 1; n <= 2; n++ {
		record := envelope(device, n, seed)
		if record == nil {
			continue
		}
		r.checkSignature(record, binding(7, pool[0], pool[1], serial, uint64(le.Uint32(device[n*page+8:])), uint64(n)))
		if sequence := record.integer(); sequence > newest {
			record.skip(2)
			newest, root = sequence, record.bytes()
		}
	}
	for deeper := true; deeper; {
		deeper = root.integer() > 0
		root = r.part(&root)
	}
	return r, root
}

// blob returns the first copy.
func (r *reader) blob(c *cursor) (first []byte) {
	for n := range c.integer() {
		for range c.integer() {
			if address, length := c.integer()*page, c.integer()*page; n == 0 {
				first = append(first, r.at(address)[:length]...)
			}
		}
	}
	return first
}

func (r *reader) part(c *cursor) cursor {
	length, checksum := c.integer(), c.integer()
	sealed := r.blob(c)[:length]
	if le.Uint64(sealed[length-16:]) != checksum {
		r.Fatal("a part is not the one that is pointed at")
	}
	return must(r.open(sealed, binding(6)))
}

// block returns the plain bytes of a stored block, which must have the checksum.
func (r *reader) block(address, length uint64, checksum uint32) []byte {
	text := must(r.open(r.at(address)[:length], binding(1)))
	plain := []byte(text[4:])
	switch {
	case len(plain) == page:
	case bytes.HasPrefix(plain, []byte{0x28, 0xb5, 0x2f, 0xfd}):
		plain = must(must(zstd.NewReader(nil)).DecodeAll(plain, nil))
	case plain[0] == 0:
		plain = must(minlz.Decode(nil, plain))
	default:
		plain = must(s2.Decode(nil, plain))
	}
	plain = append(plain, make([]byte, page-len(plain))...)
	mask := blake3.Sum256(plain)
	must(aes.NewCipher(r.key("dedupvol checksum"))).Encrypt(mask[:16], mask[:16])
	if le.Uint32(text) != le.Uint32(mask[:]) || uint32(xxh3.Hash(plain))^le.Uint32(mask[:]) != checksum {
		r.Fatalf("the block at %#x has a wrong mask or checksum", address)
	}
	return plain
}

// place is a block of a line.
type place struct{ line, block uint64 }

// decrypted is what decrypt finds.
type decrypted struct {
	catalog []byte
	// mapped has the first block of each strip of the block map, and journaled those that
	// the journal's first segment names.
	mapped, journaled map[place][]byte
}

func decrypt(t *testing.T, devices [][]byte, passphrase string) (found decrypted) {
	r, root := unlock(t, devices, passphrase)
	members := root.integer()
	for range members {
		root.label()
	}
	root.skip(2)
	for range members {
		root.skip(1)
		root.fields()
	}
	root.bytes()
	root.skip(4)
	found.journaled = r.journal(root.integer(), root.integer())
	root.skip(2)
	if root.skip(2 * root.integer()); root.integer() != 0 {
		t.Fatal("a migration is under way, which this reader does not pass over")
	}
	root.skip(2)
	for range root.integer() {
		if key, content := root.integer(), r.part(&root); key == 2 {
			found.catalog = content
		}
	}
	found.mapped = r.blockMap(&root)
	return found
}

func (r *reader) blockMap(c *cursor) map[place][]byte {
	found := map[place][]byte{}
	c.skip(1)
	for range c.integer() {
		id := c.integer()
		c.skip(2)
		pages := c.integer()
		c.skip(8)
		run := r.blob(c)
		c.skip(2)
		c.fields()
		for n := range pages {
			for body := must(r.open(run[n*page:][:page], binding(5, id, n))); len(body) >= 4 && le.Uint16(body) > 0; {
				strip := cursor(body.take(uint64(le.Uint16(body))))
				var row [8]uint64
				for column, mask := 0, strip.take(4)[3]; column < len(row); column++ {
					if mask>>column&1 != 0 {
						row[column] = strip.integer()
					}
				}
				if row[5] != 0 {
					found[place{row[0], row[1]}] = r.block(row[6]>>32<<52|row[4], row[5], uint32(row[6]))
				}
			}
		}
	}
	return found
}

func (r *reader) journal(address, sequence uint64) map[place][]byte {
	found := map[place][]byte{}
	for frame := r.at(address); le.Uint64(frame) == sequence && le.Uint64(frame[32:]) == 0; frame, sequence = r.at(address), sequence+1 {
		start := 64 + uint64(le.Uint32(frame[48:]))
		end := start + uint64(le.Uint32(frame[52:]))
		tail := must(r.open(frame[start:end], append(binding(3, address), frame[:56]...)))
		tail.take(8)
		for tail.bytes(); len(tail) > 0; {
			if record := tail.bytes(); record.integer() == 1 {
				r.remap(record, found)
			}
		}
		address += (end + page - 1) / page * page
	}
	return found
}

func (r *reader) remap(record cursor, found map[place][]byte) {
	var end uint64
	for at := (place{record.integer(), record.integer()}); len(record) > 0; at.block++ {
		code := record.integer()
		if code == 0 {
			continue
		}
		length := code - 1
		if length <= page {
			length = page - length
		}
		step := record.integer()
		address := end + (step>>1 ^ -(step & 1))
		found[at], end = r.block(address, length, le.Uint32(record.take(4))), address+length
	}
}
