package device

import "golang.org/x/sys/unix"

// HugePageBytes is the size of a huge page on the common processors.
//
// A direct write goes to the device as a list of the pages that it lies in. One
// huge page takes the place of 512 entries, which can double a virtual disk's speed.
const HugePageBytes = 2 << 20

// HugeBuffer returns an AlignedBuffer that lies in one huge page, if the kernel has one to give.
func HugeBuffer() *[HugePageBytes]byte {
	b := make([]byte, 2*HugePageBytes)
	b = b[-address(b)&(HugePageBytes-1):][:HugePageBytes]
	b[0] = 1 // a page that was never touched is left alone
	UseHugePages(b)
	return (*[HugePageBytes]byte)(b)
}

// UseHugePages asks for memory that starts on a huge page's boundary to be moved
// into such pages. Linux can from 6.1 on.
func UseHugePages(memory []byte) {
	_ = unix.Madvise(memory, unix.MADV_COLLAPSE) // small pages work too
}
