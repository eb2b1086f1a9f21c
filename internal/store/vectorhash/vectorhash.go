// Package vectorhash computes the BLAKE3-256 of many 4 KiB blocks at once, with
// AVX-512 or AVX2 where the processor has them. The digests are the standard
// ones on every processor.
//
// BLAKE3 hashes a block as four chunks of 1 KiB, and joins their chaining
// values in a tree of three parents:
//
//	     root
//	parent  parent
//	0    1  2    3
//
// The assembly does one chunk, or one parent, in every lane of a vector. This
// file decides what goes in which lane.
package vectorhash

//go:generate go run -C gen . -out ../kernels_amd64.s

import (
	"encoding/binary"

	"github.com/zeebo/blake3"
)

// BlockBytes is the length of every block.
const BlockBytes = chunksPerBlock * chunkBytes

const (
	chunkBytes     = 1024
	chunksPerBlock = 4
	maxLanes       = 16
)

// The flags of the specification for the nodes above the chunks. The assembly
// reads them from memory.
var parentFlags, rootFlags uint32 = 4, 4 | 8

type (
	// row holds one word for each lane.
	row [maxLanes]uint32
	// values holds a chaining value for each lane, word by word.
	values [8]row
	// inputs points at each lane's chunk.
	inputs [maxLanes]*byte
)

// kernel is the assembly for one instruction set.
type kernel struct {
	lanes int
	// chunks hashes each lane's chunk. Counters tell which of its block it is.
	chunks func(out *values, chunks *inputs, counters *row)
	// parents joins two chaining values in each lane. Left and right point at
	// some lane of the first row of a values, which then serves as lane 0.
	// The last rows are thus read a little past their end. Out may be an input.
	parents func(out *values, left, right, flags *uint32)
}

// Hasher holds the room that hashing needs. It serves one goroutine, and its
// zero value is ready.
type Hasher struct {
	nodes    [chunksPerBlock]values
	counters row
	inputs   inputs
	portable *blake3.Hasher
	digest   [32]byte
}

// Sum sets out[i] to the digest of blocks[i]. It panics if out is too short, or
// a block is not BlockBytes long.
func Sum[Digest ~[32]byte](h *Hasher, out []Digest, blocks [][]byte) {
	sum(h, supported, out, blocks)
}

// sum is Sum with a choice of kernels, the widest first.
func sum[Digest ~[32]byte](h *Hasher, kernels []kernel, out []Digest, blocks [][]byte) {
	if len(out) < len(blocks) {
		panic("vectorhash: more blocks than digests")
	}
	for _, b := range blocks {
		if len(b) != BlockBytes {
			panic("vectorhash: a block is not 4 KiB long")
		}
	}
	for len(kernels) > 0 && len(blocks) > 1 {
		n, lanesPerBlock := h.sumSome(kernels, blocks)
		for i := range n {
			for word := range h.nodes[0] {
				binary.LittleEndian.PutUint32(out[i][4*word:], h.nodes[0][word][i*lanesPerBlock])
			}
		}
		out, blocks = out[n:], blocks[n:]
	}
	h.inputs = inputs{} // so that the caller's buffers can be collected
	// A lone block would leave half of the lanes empty, and gain nothing.
	for i, b := range blocks {
		out[i] = h.SumOne(b)
	}
}

// sumSome hashes the first n blocks in the cheapest way, and leaves their
// digests in nodes[0], lanesPerBlock apart.
//
// A block in each lane takes 67 compressions. A chunk in each lane takes 18 for
// a quarter as many blocks, so it wins while three such passes are enough.
func (h *Hasher) sumSome(kernels []kernel, blocks [][]byte) (n, lanesPerBlock int) {
	for len(kernels) > 1 && len(blocks)*chunksPerBlock <= kernels[1].lanes {
		kernels = kernels[1:]
	}
	k := &kernels[0]
	perPass := k.lanes / chunksPerBlock
	if len(blocks) > 3*perPass {
		n = min(len(blocks), k.lanes)
		h.blockPerLane(k, blocks[:n])
		return n, 1
	}
	n = min(len(blocks), perPass)
	h.chunkPerLane(k, blocks[:n])
	return n, chunksPerBlock
}

// blockPerLane gives block i lane i. Spare lanes repeat the last block.
func (h *Hasher) blockPerLane(k *kernel, blocks [][]byte) {
	nodes := &h.nodes
	for chunk := range chunksPerBlock {
		for lane := range k.lanes {
			h.inputs[lane] = &blocks[min(lane, len(blocks)-1)][chunk*chunkBytes]
			h.counters[lane] = uint32(chunk)
		}
		k.chunks(&nodes[chunk], &h.inputs, &h.counters)
	}
	k.parents(&nodes[0], &nodes[0][0][0], &nodes[1][0][0], &parentFlags)
	k.parents(&nodes[2], &nodes[2][0][0], &nodes[3][0][0], &parentFlags)
	k.parents(&nodes[0], &nodes[0][0][0], &nodes[2][0][0], &rootFlags)
}

// chunkPerLane gives block i the lanes 4i to 4i+3. Each lane is then joined
// with the next one, and after that with the next but one. That leaves the root
// in lane 4i, and nothing of use in the other three.
func (h *Hasher) chunkPerLane(k *kernel, blocks [][]byte) {
	for lane := range k.lanes {
		block, chunk := min(lane/chunksPerBlock, len(blocks)-1), lane%chunksPerBlock
		h.inputs[lane], h.counters[lane] = &blocks[block][chunk*chunkBytes], uint32(chunk)
	}
	node := &h.nodes[0]
	k.chunks(node, &h.inputs, &h.counters)
	k.parents(node, &node[0][0], &node[0][1], &parentFlags)
	k.parents(node, &node[0][0], &node[0][2], &rootFlags)
}

// SumOne returns the digest of one block, which may have any length.
func (h *Hasher) SumOne(block []byte) [32]byte {
	if h.portable == nil {
		h.portable = blake3.New()
	}
	h.portable.Reset()
	_, _ = h.portable.Write(block) // cannot fail
	h.portable.Sum(h.digest[:0])
	return h.digest
}
