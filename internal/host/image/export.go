package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/nbdclient"
)

// readsInFlight is how many chunks of an export are fetched ahead, to hide a link's delay.
const readsInFlight = 16

// OpenExport opens the NBD export at a URI. An export is a disk, so its bytes are taken
// as they are.
func OpenExport(ctx context.Context, uri string) (*Input, error) {
	client, err := nbdclient.DialWithStatus(ctx, uri)
	if err != nil {
		return nil, err
	}
	in := &Input{name: uri, Format: Raw, options: ReadOptions{Format: Raw}, sources: []io.Closer{client}}
	if client.Size() == 0 {
		return nil, errors.Join(errEmpty(uri), in.Close())
	}
	in.copy = func(ctx context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
		return client.Size(), copyExport(ctx, client, func(p []byte, off int64) error {
			if off == 0 {
				in.warnOfNestedImage(p)
			}
			progress(off+int64(len(p)), client.Size())
			return write(p, off)
		})
	}
	return in, nil
}

func (in *Input) warnOfNestedImage(head []byte) {
	if found := detect(head[:min(len(head), headBytes)]); found.name != Raw {
		in.Warnings = append(in.Warnings, fmt.Sprintf("the export begins like a %s file, and the volume holds those bytes as they are: "+
			"to have the disk that is inside, import the file itself", found.name))
	}
}

// exportChunk is a read that is under way.
type exportChunk struct {
	data []byte
	off  int64
	read chan error
}

// copyExport passes all that the server does not report as zeroes to write, in order.
func copyExport(ctx context.Context, client *nbdclient.Client, write WriteFunc) error {
	defer context.AfterFunc(ctx, client.Abort)() // ends the reads that hang
	var queue []exportChunk
	deliverUntil := func(left int) error {
		for ; len(queue) > left; queue = queue[1:] {
			if err := <-queue[0].read; err != nil {
				return cmp.Or(ctx.Err(), fmt.Errorf("reading the export: %w", err))
			}
			if err := write(queue[0].data, queue[0].off); err != nil {
				return err
			}
		}
		return nil
	}
	for start, end := range exportData(client) {
		for off := start; off < end; off += chunkBytes {
			if err := deliverUntil(readsInFlight - 1); err != nil {
				return err
			}
			c := exportChunk{make([]byte, min(chunkBytes, end-off)), off, make(chan error, 1)}
			go func() { c.read <- client.ReadAt(c.data, c.off) }()
			queue = append(queue, c)
		}
	}
	return deliverUntil(0)
}

// exportData yields the ranges that may hold data, widened to whole blocks. If the server
// gives no status, that is all the rest, and reading it shows whether the connection has failed.
func exportData(client *nbdclient.Client) iter.Seq2[int64, int64] {
	const mask = pool.BlockSize - 1
	return func(yield func(start, end int64) bool) {
		var yielded int64
		for off := int64(0); off < client.Size(); {
			runs, err := client.Status(off)
			if err != nil {
				runs = []nbdclient.Run{{End: client.Size()}}
			}
			for _, run := range runs {
				start, end := max(off&^mask, yielded), min((run.End+mask)&^mask, client.Size())
				if off = run.End; run.Zero || start >= end {
					continue
				}
				if yielded = end; !yield(start, end) {
					return
				}
			}
		}
	}
}
