package device

import (
	"sync"

	"golang.org/x/sys/unix"
)

// HugePageBytes is the size of a huge page on the common processors.
//
// A direct write goes to the device as a list of the pages that it lies in. One
// huge page takes the place of 512 entries, which can double a virtual disk's speed.
const HugePageBytes = 2 << 20

// HugeBuffer is memory that can be read or written without a copy. It lies in one huge
// page, if the kernel has one to give.
type HugeBuffer [HugePageBytes]byte

// spareBuffers holds the released buffers, which are never freed. They are mapped outside
// the heap, where aligning one would take twice its size.
var spareBuffers struct {
	mu   sync.Mutex
	list []*HugeBuffer
}

// TakeHugeBuffer returns a buffer with any content, which must be released.
func TakeHugeBuffer() *HugeBuffer {
	spareBuffers.mu.Lock()
	defer spareBuffers.mu.Unlock()
	if n := len(spareBuffers.list) - 1; n >= 0 {
		b := spareBuffers.list[n]
		spareBuffers.list = spareBuffers.list[:n]
		return b
	}
	b, err := unix.Mmap(-1, 0, 2*HugePageBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return (*HugeBuffer)(AlignedBuffer(HugePageBytes))
	}
	b = b[-address(b)&(HugePageBytes-1):][:HugePageBytes]
	b[0] = 1 // a page that was never touched is left alone
	UseHugePages(b)
	return (*HugeBuffer)(b)
}

// Release lets another caller take b.
func (b *HugeBuffer) Release() {
	spareBuffers.mu.Lock()
	defer spareBuffers.mu.Unlock()
	spareBuffers.list = append(spareBuffers.list, b)
}

// UseHugePages asks for memory that starts on a huge page's boundary to be moved
// into such pages. Linux can from 6.1 on.
func UseHugePages(memory []byte) {
	_ = unix.Madvise(memory, unix.MADV_COLLAPSE) // small pages work too
}
