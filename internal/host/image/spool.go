package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/crypt"
	"dedupvol/nbdserver"
)

// Spools reports whether Copy unpacks the image into a temporary file, for qemu-img to read.
func (in *Input) Spools() bool { return len(in.Compressions) > 0 && in.Format != Raw }

// convertUnpacked gives qemu-img the file that it needs. That file has no name,
// so nothing is left of it however this process ends.
func (in *Input) convertUnpacked(ctx context.Context, r io.Reader, write WriteFunc, progress pool.Progress) (size int64, err error) {
	dir := cmp.Or(os.Getenv("TMPDIR"), "/var/tmp") // /tmp is often in memory
	errNoRoom := func(err error) error {
		return fmt.Errorf("unpacking %s into %s: %w; set $TMPDIR to a directory with room for it", in.name, dir, err)
	}
	file, err := os.CreateTemp(dir, "dedupvol")
	if err != nil {
		return 0, errNoRoom(err)
	}
	defer file.Close()
	if err := os.Remove(file.Name()); err != nil {
		return 0, err
	}
	sealed, spool := &sealedSpool{file: file}, io.Writer(file)
	if in.SealSpool {
		sealed.keys, spool = crypt.NewKeys(crypt.Tuning{}), sealed
	}
	spooled, _, err := copyStream(r, func(p []byte, _ int64) error {
		if _, err := spool.Write(p); err != nil {
			return errNoRoom(err)
		}
		return ctx.Err()
	}, progress)
	if err != nil {
		return 0, err
	}
	convert := func(content io.ReaderAt, handle string) error {
		copyOut, err := in.prepareConversion(ctx, imageFile{content, in.contentName(), spooled, handle})
		if err == nil {
			size, err = copyOut(ctx, write, progress)
		}
		return err
	}
	if in.SealSpool {
		err = withExport(ctx, sealed, func(socket string) error { return convert(sealed, hostpath.SocketURI(socket, "", false)) })
	} else {
		err = convert(file, descriptorPath(file))
	}
	return size, err
}

// spoolPieceBytes are sealed together. It is qcow2's usual cluster, and divides chunkBytes.
const spoolPieceBytes = 64 << 10

// sealedSpool keeps a file's content under a key that only this process has, so that the blocks
// that the file leaves on its disk give nothing away. qemu-img reads it as an NBD export.
type sealedSpool struct {
	file   *os.File
	keys   *crypt.Keys
	size   int64
	sealed []byte // scratch of Write
}

// Write appends. Each call but the last must bring whole pieces.
func (s *sealedSpool) Write(p []byte) (int, error) {
	if s.size%spoolPieceBytes != 0 {
		return 0, errors.New("a write follows a partial piece")
	}
	s.sealed = s.sealed[:0]
	for piece := range slices.Chunk(p, spoolPieceBytes) {
		s.sealed = s.keys.Seal(s.sealed, piece, crypt.Spool.At(uint64(s.size/spoolPieceBytes)))
		s.size += int64(len(piece))
	}
	if _, err := s.file.Write(s.sealed); err != nil {
		return 0, err
	}
	return len(p), nil
}

type spoolPiece struct {
	sealed [spoolPieceBytes + crypt.Overhead]byte
	plain  [spoolPieceBytes]byte
}

var spoolPieces = sync.Pool{New: func() any { return new(spoolPiece) }}

// ReadAt gives zeroes beyond the end, as QEMU reads them in a file.
func (s *sealedSpool) ReadAt(p []byte, off int64) (int, error) {
	room := spoolPieces.Get().(*spoolPiece)
	defer spoolPieces.Put(room)
	rest := p
	for len(rest) > 0 && off < s.size {
		number := off / spoolPieceBytes
		sealed := room.sealed[:min(spoolPieceBytes, s.size-number*spoolPieceBytes)+crypt.Overhead]
		if _, err := s.file.ReadAt(sealed, number*int64(len(room.sealed))); err != nil {
			return 0, err
		}
		plain, err := s.keys.Open(room.plain[:0], sealed, crypt.Spool.At(uint64(number)))
		if err != nil {
			return 0, fmt.Errorf("reading the temporary file back: %w", err)
		}
		n := copy(rest, plain[off%spoolPieceBytes:])
		rest, off = rest[n:], off+int64(n)
	}
	clear(rest)
	return len(p), nil
}

// Size is in whole sectors, since QEMU passes over the rest of an export.
func (s *sealedSpool) Size() (int64, error) { return divideUp(s.size, sectorBytes) * sectorBytes, nil }

func (s *sealedSpool) List() ([]string, error)               { return []string{""}, nil }
func (s *sealedSpool) Open(string) (nbdserver.Export, error) { return s, nil }
func (s *sealedSpool) ReadOnly() bool                        { return true }
func (s *sealedSpool) Sync() error                           { return nil }
func (s *sealedSpool) WriteAt([]byte, int64) (int, error)    { return 0, errors.ErrUnsupported }
