package nbdserver

import (
	"encoding/binary"
	"errors"
	"syscall"
)

const (
	magicGreeting    uint64 = 0x4e42444d41474943
	magicOption      uint64 = 0x49484156454f5054
	magicOptionReply uint64 = 0x0003e889045565a9
	magicRequest     uint32 = 0x25609513
	magicSimpleReply uint32 = 0x67446698
	magicChunk       uint32 = 0x668e33ef
)

const (
	handshakeFixedNewstyle = 1 << 0
	handshakeNoZeroes      = 1 << 1
)

type option uint32

const (
	optionExportName      option = 1
	optionAbort           option = 2
	optionList            option = 3
	optionStartTLS        option = 5
	optionInfo            option = 6
	optionGo              option = 7
	optionStructuredReply option = 8
	optionListMetaContext option = 9
	optionSetMetaContext  option = 10
)

type optionReply uint32

const (
	replyAck         optionReply = 1
	replyServer      optionReply = 2
	replyInfo        optionReply = 3
	replyMetaContext optionReply = 4
	replyUnsupported optionReply = 1<<31 + 1
	replyPolicy      optionReply = 1<<31 + 2
	replyInvalid     optionReply = 1<<31 + 3
	replyTLSRequired optionReply = 1<<31 + 5
	replyUnknown     optionReply = 1<<31 + 6
	replyTooBig      optionReply = 1<<31 + 9
)

const (
	infoExport    uint16 = 0
	infoName      uint16 = 1
	infoBlockSize uint16 = 3
)

type exportFlags uint16

const (
	exportHasFlags    exportFlags = 1 << 0
	exportReadOnly    exportFlags = 1 << 1
	exportFlush       exportFlags = 1 << 2
	exportFUA         exportFlags = 1 << 3
	exportTrim        exportFlags = 1 << 5
	exportWriteZeroes exportFlags = 1 << 6
	exportDF          exportFlags = 1 << 7
	exportMultiConn   exportFlags = 1 << 8
	exportCache       exportFlags = 1 << 10
	exportFastZero    exportFlags = 1 << 11
)

type commandFlags uint16

const (
	flagFUA      commandFlags = 1 << 0
	flagNoHole   commandFlags = 1 << 1
	flagDF       commandFlags = 1 << 2
	flagReqOne   commandFlags = 1 << 3
	flagFastZero commandFlags = 1 << 4
)

type chunkType uint16

const (
	chunkNone        chunkType = 0
	chunkData        chunkType = 1
	chunkHole        chunkType = 2
	chunkBlockStatus chunkType = 5
	chunkError       chunkType = 1<<15 + 1
)

// errorCode is an error on the wire. The numbers are the protocol's, not the host's.
type errorCode uint32

const (
	codeOK           errorCode = 0
	codePermission   errorCode = 1
	codeIO           errorCode = 5
	codeInvalid      errorCode = 22
	codeNoSpace      errorCode = 28
	codeOverflow     errorCode = 75
	codeNotSupported errorCode = 95
	codeShutdown     errorCode = 108
)

const (
	requestBytes     = 28
	simpleReplyBytes = 16
	chunkBytes       = 20
	dataChunkBytes   = chunkBytes + 8
	holeChunkBytes   = chunkBytes + 12

	// blockBytes is the preferred block size, and the grain of holes and pieces.
	blockBytes      = 4096
	maxStringBytes  = 4096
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
	flags   commandFlags
	command Command
	cookie  uint64
	offset  int64
	length  int64
}

func parseRequest(b []byte) (r request, ok bool) {
	return request{
		flags:   commandFlags(wire.Uint16(b[4:])),
		command: Command(wire.Uint16(b[6:])),
		cookie:  wire.Uint64(b[8:]),
		offset:  int64(wire.Uint64(b[16:])),
		length:  int64(wire.Uint32(b[24:])),
	}, wire.Uint32(b) == magicRequest
}

func (r request) has(flag commandFlags) bool { return r.flags&flag != 0 }

func (r request) end() int64 { return r.offset + r.length }

// changes reports whether the command alters the export.
func (r request) changes() bool {
	return r.command == CommandWrite || r.command == CommandTrim || r.command == CommandWriteZeroes
}

// code translates the outcome of r for the wire.
func (r request) code(err error) errorCode {
	switch {
	case err == nil:
		return codeOK
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EFBIG):
		return codeNoSpace
	case errors.Is(err, syscall.EPERM), errors.Is(err, syscall.EACCES), errors.Is(err, syscall.EROFS):
		return codePermission
	case errors.Is(err, syscall.EINVAL):
		return codeInvalid
	case errors.Is(err, syscall.EOVERFLOW):
		return codeOverflow
	case errors.Is(err, syscall.ESHUTDOWN):
		return codeShutdown
	case errors.Is(err, errors.ErrUnsupported) && r.has(flagFastZero):
		return codeNotSupported
	default:
		return codeIO
	}
}

// appendSimpleReply appends
//
//	u32 magic | u32 error | u64 cookie
func appendSimpleReply(b []byte, cookie uint64, code errorCode) []byte {
	b = wire.AppendUint32(b, magicSimpleReply)
	b = wire.AppendUint32(b, uint32(code))
	return wire.AppendUint64(b, cookie)
}

// appendChunk appends
//
//	u32 magic | u16 flags | u16 type | u64 cookie | u32 payload length
func appendChunk(b []byte, cookie uint64, kind chunkType, payloadBytes int, done bool) []byte {
	var flags uint16
	if done {
		flags = 1
	}
	b = wire.AppendUint32(b, magicChunk)
	b = wire.AppendUint16(b, flags)
	b = wire.AppendUint16(b, uint16(kind))
	b = wire.AppendUint64(b, cookie)
	return wire.AppendUint32(b, uint32(payloadBytes))
}

// appendDataChunk appends all of a data chunk but the data.
func appendDataChunk(b []byte, cookie uint64, off int64, length int, done bool) []byte {
	return wire.AppendUint64(appendChunk(b, cookie, chunkData, 8+length, done), uint64(off))
}

func appendHoleChunk(b []byte, cookie uint64, off int64, length int, done bool) []byte {
	b = wire.AppendUint64(appendChunk(b, cookie, chunkHole, 12, done), uint64(off))
	return wire.AppendUint32(b, uint32(length))
}

// appendErrorChunk appends a final error chunk with an empty message.
func appendErrorChunk(b []byte, cookie uint64, code errorCode) []byte {
	b = wire.AppendUint32(appendChunk(b, cookie, chunkError, 6, true), uint32(code))
	return wire.AppendUint16(b, 0)
}
