package nbdserver

import (
	"encoding/binary"
	"errors"
	"syscall"

	"dedupvol/internal/nbd"
)

const (
	chunkBytes     = 20
	dataChunkBytes = chunkBytes + 8
	holeChunkBytes = chunkBytes + 12

	// blockBytes is the preferred block size, and the grain of holes and pieces.
	blockBytes      = 4096
	maxPayloadBytes = 32 << 20
)

// errProtocol marks input after which the stream cannot be followed.
var errProtocol = errors.New("the client broke the NBD protocol")

var wire = binary.BigEndian

// request is a request's header:
//
//	u32 magic | u16 flags | u16 command | u64 cookie | u64 offset | u32 length
//
// An offset of 2^63 or more turns negative, and is refused as out of range.
type request struct {
	flags   nbd.CommandFlags
	command Command
	cookie  uint64
	offset  int64
	length  int64
}

func parseRequest(b []byte) (r request, ok bool) {
	return request{
		flags:   nbd.CommandFlags(wire.Uint16(b[4:])),
		command: Command(wire.Uint16(b[6:])),
		cookie:  wire.Uint64(b[8:]),
		offset:  int64(wire.Uint64(b[16:])),
		length:  int64(wire.Uint32(b[24:])),
	}, wire.Uint32(b) == nbd.MagicRequest
}

func (r request) has(flag nbd.CommandFlags) bool { return r.flags&flag != 0 }

func (r request) end() int64 { return r.offset + r.length }

// changes reports whether the command alters the export.
func (r request) changes() bool {
	return nbd.Command(r.command).ChangesData()
}

// code translates the outcome of r for the wire.
func (r request) code(err error) nbd.ErrorCode {
	switch {
	case err == nil:
		return nbd.CodeOK
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EFBIG):
		return nbd.CodeNoSpace
	case errors.Is(err, syscall.EPERM), errors.Is(err, syscall.EACCES), errors.Is(err, syscall.EROFS):
		return nbd.CodePermission
	case errors.Is(err, syscall.EINVAL):
		return nbd.CodeInvalid
	case errors.Is(err, syscall.EOVERFLOW):
		return nbd.CodeOverflow
	case errors.Is(err, syscall.ESHUTDOWN):
		return nbd.CodeShutdown
	case errors.Is(err, errors.ErrUnsupported) && r.has(nbd.FlagFastZero):
		return nbd.CodeNotSupported
	default:
		return nbd.CodeIO
	}
}

// appendSimpleReply appends
//
//	u32 magic | u32 error | u64 cookie
func appendSimpleReply(b []byte, cookie uint64, code nbd.ErrorCode) []byte {
	b = wire.AppendUint32(b, nbd.MagicSimpleReply)
	b = wire.AppendUint32(b, uint32(code))
	return wire.AppendUint64(b, cookie)
}

// appendChunk appends
//
//	u32 magic | u16 flags | u16 type | u64 cookie | u32 payload length
func appendChunk(b []byte, cookie uint64, kind nbd.ChunkType, payloadBytes int, done bool) []byte {
	var flags uint16
	if done {
		flags = nbd.ChunkFlagDone
	}
	b = wire.AppendUint32(b, nbd.MagicChunk)
	b = wire.AppendUint16(b, flags)
	b = wire.AppendUint16(b, uint16(kind))
	b = wire.AppendUint64(b, cookie)
	return wire.AppendUint32(b, uint32(payloadBytes))
}

// appendDataChunk appends all of a data chunk but the data.
func appendDataChunk(b []byte, cookie uint64, off int64, length int, done bool) []byte {
	return wire.AppendUint64(appendChunk(b, cookie, nbd.ChunkData, 8+length, done), uint64(off))
}

func appendHoleChunk(b []byte, cookie uint64, off int64, length int, done bool) []byte {
	b = wire.AppendUint64(appendChunk(b, cookie, nbd.ChunkHole, 12, done), uint64(off))
	return wire.AppendUint32(b, uint32(length))
}

// appendErrorChunk appends a final error chunk with an empty message.
func appendErrorChunk(b []byte, cookie uint64, code nbd.ErrorCode) []byte {
	b = wire.AppendUint32(appendChunk(b, cookie, nbd.ChunkError, 6, true), uint32(code))
	return wire.AppendUint16(b, 0)
}
